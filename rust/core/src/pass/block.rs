//! The rows' derivatives: where they come from, and where a thread keeps them.

use std::ops::Range;

use crate::Result;
use crate::error::check_length;
use crate::kernels::vectorized;
use crate::loss::{Derivatives, Family};
use crate::matrix::Panel;
use crate::parallel::BLOCK;

/// Where each row's derivatives come from.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A built-in loss, evaluated in the same pass.
    Loss { family: Family, y: &'a [f64], weights: Option<&'a [f64]>, offset: Option<&'a [f64]> },
    /// Computed beforehand, weights included. An absent vector counts as zeros.
    Given { score: Option<&'a [f64]>, curvature: Option<&'a [f64]>, third: Option<&'a [f64]> },
}

impl<'a> Source<'a> {
    pub const ZEROS: Self = Source::Given { score: None, curvature: None, third: None };

    /// `coef`, if the derivatives depend on it.
    pub fn needs<'c>(&self, coef: &'c [f64]) -> Option<&'c [f64]> {
        matches!(self, Source::Loss { .. }).then_some(coef)
    }

    pub fn offset(&self) -> Option<&'a [f64]> {
        match *self {
            Source::Loss { offset, .. } => offset,
            Source::Given { .. } => None,
        }
    }

    pub fn check(&self, rows: usize) -> Result<()> {
        let vectors = match *self {
            Source::Loss { y, weights, offset, .. } => [Some(y), weights, offset],
            Source::Given { score, curvature, third } => [score, curvature, third],
        };
        vectors
            .into_iter()
            .flatten()
            .try_for_each(|vector| check_length("a vector over the rows", vector.len(), rows))
    }
}

/// One thread's working space for a block of rows.
pub struct Block {
    pub eta: [f64; BLOCK],
    pub loss: [f64; BLOCK],
    pub score: [f64; BLOCK],
    pub curvature: [f64; BLOCK],
    pub third: [f64; BLOCK],
    pub spare: [f64; BLOCK],
    pub panel: Panel,
    pub projected: Vec<f64>,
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
            projected: Vec::new(),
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

    /// Sets `spare` to the square roots of the first `length` curvatures.
    pub fn root_curvature(&mut self, length: usize) {
        let pairs = self.spare[..length].iter_mut().zip(&self.curvature);
        vectorized(
            #[inline(always)]
            || pairs.for_each(|(root, curvature)| *root = curvature.max(0.0).sqrt()),
        );
    }
}
