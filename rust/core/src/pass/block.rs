//! The rows' derivatives: where they come from, and where a thread keeps them.

use std::ops::Range;

use crate::error::check_length;
use crate::kernels::{prefetch, prefetch_next, sum, vectorized};
use crate::loss::{Derivatives, Family};
use crate::matrix::Panel;
use crate::parallel::BLOCK;
use crate::{Error, Result};

static ONES: [f64; BLOCK] = [1.0; BLOCK];

/// Where each row's derivatives come from.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A built-in loss, evaluated in the same pass.
    Loss { family: Family, y: &'a [f64], weights: Option<&'a [f64]>, offset: Option<&'a [f64]> },
    /// Computed beforehand, weights included. An absent vector counts as zeros.
    Given { score: Option<&'a [f64]>, curvature: Option<&'a [f64]>, third: Option<&'a [f64]> },
    /// The same in another order: row `i`'s lie at `places[i]`, and are zero if that is past the end.
    Sorted { score: &'a [f64], curvature: &'a [f64], places: &'a [usize] },
    /// A loss on one side of a fold.
    Part { whole: &'a Source<'a>, fold: Fold<'a> },
}

/// The rows whose code is `code`, or all the others.
#[derive(Clone, Copy)]
pub struct Fold<'a> {
    pub codes: &'a [i64],
    pub code: i64,
    pub inside: bool,
}

impl<'a> Source<'a> {
    pub const ZEROS: Self = Source::Given { score: None, curvature: None, third: None };

    /// `coef`, if the derivatives depend on it.
    pub fn needs<'c>(&self, coef: &'c [f64]) -> Option<&'c [f64]> {
        (!matches!(self, Source::Given { .. } | Source::Sorted { .. })).then_some(coef)
    }

    pub fn offset(&self) -> Option<&'a [f64]> {
        match *self {
            Source::Loss { offset, .. } => offset,
            Source::Given { .. } | Source::Sorted { .. } => None,
            Source::Part { whole, .. } => whole.offset(),
        }
    }

    pub fn check(&self, rows: usize) -> Result<()> {
        let vectors = match *self {
            Source::Loss { y, weights, offset, .. } => [Some(y), weights, offset],
            Source::Given { score, curvature, third } => [score, curvature, third],
            Source::Sorted { places, .. } => return check_length("the places", places.len(), rows),
            Source::Part { whole: whole @ Source::Loss { .. }, fold, .. } => {
                return check_length("the folds", fold.codes.len(), rows).and(whole.check(rows));
            }
            Source::Part { .. } => return Err(Error::Invalid("only a built-in loss has folds".into())),
        };
        vectors
            .into_iter()
            .flatten()
            .try_for_each(|vector| check_length("a vector over the rows", vector.len(), rows))
    }
}

/// One thread's working space for a block of rows.
#[repr(C, align(64))]
pub struct Block {
    pub eta: [f64; BLOCK],
    pub loss: [f64; BLOCK],
    pub score: [f64; BLOCK],
    pub curvature: [f64; BLOCK],
    pub third: [f64; BLOCK],
    pub spare: [f64; BLOCK],
    /// The weights on one side of a fold.
    of_fold: [f64; BLOCK],
    pub panel: Panel,
}

impl Default for Block {
    fn default() -> Self {
        let zeros = [0.0; BLOCK];
        Self {
            eta: zeros,
            loss: zeros,
            score: zeros,
            curvature: zeros,
            third: zeros,
            spare: zeros,
            panel: Panel::default(),
            of_fold: zeros,
        }
    }
}

impl Block {
    /// Stores the derivatives of `rows` at the predictor `eta`, from place `at` of each buffer on.
    pub(super) fn derive(&mut self, source: Source, rows: Range<usize>, at: usize) {
        let places = at..at + rows.len();
        let out = Derivatives {
            loss: &mut self.loss[places.clone()],
            score: &mut self.score[places.clone()],
            curvature: &mut self.curvature[places.clone()],
            third: &mut self.third[places.clone()],
        };
        match source {
            Source::Loss { family, y, weights, .. } => {
                let eta = &self.eta[places];
                family.derivatives(eta, &y[rows.clone()], weights.map(|weights| &weights[rows]), out);
            }
            Source::Part { whole: &Source::Loss { family, y, weights, .. }, fold } => {
                let (eta, y, codes) = (&self.eta[places], &y[rows.clone()], &fold.codes[rows.clone()]);
                let (own, weights) =
                    (&mut self.of_fold[..y.len()], weights.map_or(&ONES[..y.len()], |all| &all[rows]));
                prefetch_next(codes);
                vectorized(
                    #[inline(always)]
                    || {
                        let (wanted, inside) = (fold.code, fold.inside);
                        for ((own, weight), &code) in own.iter_mut().zip(weights).zip(codes) {
                            // A branch would be mispredicted.
                            *own = f64::from_bits(
                                weight.to_bits() & u64::from((code == wanted) == inside).wrapping_neg(),
                            );
                        }
                    },
                );
                family.derivatives(eta, y, Some(own), out);
            }
            Source::Sorted { score, curvature, places } => {
                for (given, out) in
                    [(score, out.score), (curvature, out.curvature), (&[], out.loss), (&[], out.third)]
                {
                    out.fill(0.0);
                    if given.is_empty() {
                        continue;
                    }
                    let next = places[rows.end..].iter().take(rows.len());
                    next.for_each(|&place| prefetch(given.as_ptr().wrapping_add(place)));
                    let places = &places[rows.clone()];
                    out.iter_mut()
                        .zip(places)
                        .for_each(|(out, &place)| *out = given.get(place).copied().unwrap_or(0.0));
                }
            }
            Source::Part { .. } => unreachable!("`check` refuses it"),
            Source::Given { score, curvature, third } => {
                let given = [None, score, curvature, third];
                for (given, out) in given.into_iter().zip([out.loss, out.score, out.curvature, out.third]) {
                    match given {
                        Some(given) => out.copy_from_slice(&given[rows.clone()]),
                        None => out.fill(0.0),
                    }
                }
            }
        }
    }

    /// The sum of the first `length` squared Pearson residuals. It overwrites the losses.
    pub fn pearson(&mut self, length: usize) -> f64 {
        let rows = self.loss[..length].iter_mut().zip(&self.score).zip(&self.curvature);
        vectorized(
            #[inline(always)]
            || rows.for_each(|((out, score), curvature)| *out = score / curvature.max(1e-300) * score),
        );
        sum(&self.loss[..length])
    }

    /// Sets `spare` to the square roots of the first `length` curvatures.
    pub fn root_curvature(&mut self, length: usize) {
        let pairs = self.spare[..length].iter_mut().zip(&self.curvature);
        vectorized(
            #[inline(always)]
            || pairs.for_each(|(root, curvature)| *root = curvature.max(0.0).sqrt()),
        );
    }
}
