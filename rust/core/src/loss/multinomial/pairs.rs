//! The Hessian, as a sum over pairs of classes.
//!
//! A row's curvature `diag(p) - pp'` is the sum over pairs of `p[a] p[b] (e[a] - e[b]) (e[a] - e[b])'`.
//! So each pair needs one Gram matrix, with weights that are never negative, and nothing cancels.

use std::ops::Range;

use faer::Mat;

use super::softmax::Softmax;
use super::{columns_of, places};
use crate::design::Selection;
use crate::error::check_length;
use crate::kernels::{add_scaled, vectorized};
use crate::matrix::{Gram, Panel};
use crate::objective::Query;
use crate::parallel::BLOCK;
use crate::{Design, Result};

#[derive(Default)]
pub struct Scratch {
    panel: Panel,
    /// For each class, the mean variance of its predictor less that of a class drawn at random.
    spreads: Vec<f64>,
}

/// On the raw columns. Empty until rows are added.
#[derive(Default)]
pub struct PairSums {
    pub rows: usize,
    grams: Vec<Gram>,
    skews: Vec<f64>,
}

impl PairSums {
    pub fn merge(&mut self, other: Self) {
        if self.rows == 0 {
            *self = other;
            return;
        }
        self.rows += other.rows;
        self.grams.iter_mut().zip(&other.grams).for_each(|(total, gram)| total.merge(gram));
        add_scaled(&mut self.skews, 1.0, &other.skews);
    }
}

pub struct Pairs<'a> {
    columns: Selection<'a>,
    predictors: usize,
    places: Vec<(usize, usize)>,
    pairs: Vec<(usize, usize)>,
    /// For each pair, the form that gives the variance of the difference of its predictors.
    /// Empty unless the query holds an inverse Hessian.
    forms: Vec<Mat<f64>>,
}

type Entry = (usize, usize);

/// Predictor `c`'s entry of `e[a] - e[b]`.
fn sign((a, b): (usize, usize), c: usize) -> f64 {
    f64::from(i8::from(c + 1 == a) - i8::from(c + 1 == b))
}

impl<'a> Pairs<'a> {
    pub fn new(design: Design<'a>, predictors: usize, query: Query) -> Result<Self> {
        let columns = design.select(&columns_of(query.hessian.iter().copied(), predictors))?;
        let places = places(query.hessian, &columns.positions, predictors);
        let pairs = (1..=predictors).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
        let mut plan = Self { columns, predictors, places, pairs, forms: Vec::new() };
        if let Some(inverse) = query.inverse {
            check_length("the inverse Hessian", inverse.nrows() * inverse.ncols(), plan.places.len().pow(2))?;
            let form = |&pair: &(usize, usize)| {
                let mut form = Mat::zeros(plan.width(), plan.width());
                plan.each_entry(pair, &mut |whole, own, sign| form[own] += sign * inverse[whole]);
                plan.columns.raw_form(form.as_ref())
            };
            plan.forms = plan.pairs.iter().map(form).collect();
        }
        Ok(plan)
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// Visits the entries of the Hessian that a pair has a part in, with those of its Gram matrix.
    fn each_entry(&self, pair: (usize, usize), visit: &mut dyn FnMut(Entry, Entry, f64)) {
        let signed = self.places.iter().enumerate().map(|(k, &(j, c))| (k, j, sign(pair, c)));
        let own: Vec<_> = signed.filter(|entry| entry.2 != 0.0).collect();
        for &(l, j, right) in &own {
            own.iter().for_each(|&(k, i, left)| visit((k, l), (i, j), left * right));
        }
    }

    pub fn add(
        &self,
        rows: Range<usize>,
        weights: &[f64],
        at: &Softmax,
        scratch: &mut Scratch,
        sums: &mut PairSums,
    ) {
        let (width, roots) = (self.columns.raw_width(), &mut [0.0; BLOCK][..rows.len()]);
        sums.rows += rows.len();
        sums.grams.resize_with(self.pairs.len(), || Gram::zeros(width));
        for (&(a, b), gram) in self.pairs.iter().zip(&mut sums.grams) {
            let factors = weights.iter().zip(at.probabilities(a)).zip(at.probabilities(b));
            vectorized(
                #[inline(always)]
                || {
                    roots
                        .iter_mut()
                        .zip(factors)
                        .for_each(|(root, ((w, p), q))| *root = (w * p).sqrt() * q.sqrt())
                },
            );
            self.columns.matrix.load(rows.clone(), &self.columns.columns, roots, &mut scratch.panel);
            gram.add(&scratch.panel);
        }
        if !self.forms.is_empty() {
            self.columns.load(rows, &mut scratch.panel);
            sums.skews.resize(width * self.predictors, 0.0);
            self.add_skews(weights, at, scratch, &mut sums.skews);
        }
    }

    /// In a row's predictor `c`, the log determinant has the slope `p[c] (spread[c] - p · spread)`.
    fn add_skews(&self, weights: &[f64], at: &Softmax, scratch: &mut Scratch, skews: &mut [f64]) {
        let (rows, Scratch { panel, spreads }) = (weights.len(), scratch);
        let (values, mean) = (&mut [0.0; BLOCK][..rows], &mut [0.0; BLOCK][..rows]);
        let add_product = |out: &mut [f64], left: &[f64], right: &[f64]| {
            out.iter_mut().zip(left).zip(right).for_each(|((out, left), right)| *out += left * right);
        };
        spreads.clear();
        spreads.resize((self.predictors + 1) * rows, 0.0);
        for (&(a, b), form) in self.pairs.iter().zip(&self.forms) {
            panel.quadratic_forms(form, values);
            add_product(&mut spreads[a * rows..], at.probabilities(b), values);
            add_product(&mut spreads[b * rows..], at.probabilities(a), values);
        }
        for (class, spread) in spreads.chunks_exact(rows).enumerate() {
            add_product(mean, at.probabilities(class), spread);
        }
        for (c, skew) in skews.chunks_exact_mut(self.columns.raw_width()).enumerate() {
            let (spread, shares) = (&spreads[(c + 1) * rows..], at.probabilities(c + 1));
            (0..rows).for_each(|i| values[i] = weights[i] * shares[i] * (spread[i] - mean[i]));
            panel.add_cross(values, skew);
        }
    }

    pub fn hessian(&self, sums: &PairSums, factor: f64) -> Mat<f64> {
        let mut hessian = Mat::zeros(self.places.len(), self.places.len());
        for (&pair, raw) in self.pairs.iter().zip(&sums.grams) {
            let gram = self.columns.standardize_gram(&raw.lower(), factor);
            self.each_entry(pair, &mut |whole, own, sign| hessian[whole] += sign * gram[own]);
        }
        hessian
    }

    pub fn log_determinant_gradient(&self, sums: &PairSums, factor: f64) -> Vec<f64> {
        if sums.skews.is_empty() {
            return vec![0.0; if self.forms.is_empty() { 0 } else { self.places.len() }];
        }
        let raws = sums.skews.chunks_exact(self.columns.raw_width());
        let each: Vec<_> = raws.map(|raw| self.columns.standardize(raw, factor)).collect();
        self.places.iter().map(|&(j, c)| each[c][j]).collect()
    }
}
