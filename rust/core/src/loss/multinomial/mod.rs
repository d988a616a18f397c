//! The multinomial logit: a linear predictor for each class but the first, whose predictor is zero.
//!
//! With `m` predictors, position `j * m + c` holds the coefficient of the design's position `j` in
//! predictor `c`, so that the coefficients of a column lie side by side.

mod pairs;
mod reader;
mod softmax;

use std::ops::Range;

use crate::error::{check_length, check_positions};
use crate::objective::{Evaluation, Objective, Query};
use crate::parallel::{BLOCK, chunk_rows, split};
use crate::{Context, Design, Error, Result};
use pairs::{PairSums, Pairs};
use reader::Reader;
use softmax::Softmax;

/// The sum of the loss over rows, divided by `total_weight`.
#[derive(Clone, Copy)]
pub struct Multinomial<'a> {
    design: Design<'a>,
    predictors: usize,
    y: &'a [f64],
    weights: Option<&'a [f64]>,
    total_weight: f64,
    /// Only every `thinning`-th block takes part: a cheap stand-in that gives starting values.
    thinning: usize,
}

#[derive(Default)]
struct Scratch {
    softmax: Softmax,
    reader: reader::Scratch,
    pairs: pairs::Scratch,
}

struct Sums {
    value: f64,
    rows: usize,
    products: faer::Mat<f64>,
    pairs: PairSums,
}

/// The design's positions that hold any of these coefficients.
fn columns_of(positions: impl IntoIterator<Item = usize>, predictors: usize) -> Vec<usize> {
    let mut columns: Vec<usize> = positions.into_iter().map(|j| j / predictors).collect();
    columns.sort_unstable();
    columns.dedup();
    columns
}

/// Each position's place among `columns`, and its predictor.
fn places(positions: &[usize], columns: &[usize], predictors: usize) -> Vec<(usize, usize)> {
    let place = |&j: &usize| (columns.partition_point(|&other| other < j / predictors), j % predictors);
    positions.iter().map(place).collect()
}

impl<'a> Multinomial<'a> {
    /// `y` holds each row's class, numbered from zero to below `classes`.
    pub fn new(
        design: Design<'a>,
        classes: usize,
        (y, weights): (&'a [f64], Option<&'a [f64]>),
        total_weight: f64,
        thinning: usize,
    ) -> Result<Self> {
        for vector in [y, weights.unwrap_or(y)] {
            check_length("a vector over the rows", vector.len(), design.rows())?;
        }
        if classes < 2 || !y.iter().all(|code| (0.0..classes as f64).contains(code)) {
            return Err(Error::Invalid("there must be two classes or more, and each row in one".into()));
        }
        Ok(Self { design, predictors: classes - 1, y, weights, total_weight, thinning: thinning.max(1) })
    }

    /// A row's multiply-adds for the predictors and the gradient, on so many of the design's columns.
    fn pass_work(&self, columns: usize) -> usize {
        self.design.matrix.work_per_row(columns) * (4 + self.predictors / 2) + 16 * (self.predictors + 2)
    }

    /// The same for the Hessian.
    fn hessian_work(&self, columns: usize) -> usize {
        let stored = self.design.matrix.work_per_row(columns);
        self.predictors * (self.predictors + 1) / 2 * stored * (2 + stored / 8)
    }

    /// One block in so many gives a Hessian that is a good preconditioner.
    fn hessian_thinning(&self, columns: usize) -> usize {
        if self.hessian_is_cheap(columns * self.predictors) {
            return 1;
        }
        (self.design.rows() / (50 * columns).max(12 * BLOCK)).max(1)
    }
}

impl Objective for Multinomial<'_> {
    fn dimension(&self) -> usize {
        self.design.dimension() * self.predictors
    }

    fn evaluate(&self, query: Query, context: Context) -> Result<Evaluation> {
        check_length("the coefficient vector", query.coef.len(), self.dimension())?;
        check_positions(query.gradient, self.dimension())?;
        check_positions(query.hessian, self.dimension())?;
        let reader = Reader::new(self.design, self.predictors, query)?;
        let pairs = Pairs::new(self.design, self.predictors, query)?;
        let exact = query.exact || query.inverse.is_some();
        let sampling = if exact { 1 } else { self.hessian_thinning(pairs.width()) };
        let sampling = self.thinning * (sampling / self.thinning).max(1);
        let one_in = |rows: &Range<usize>, count: usize| (rows.start / BLOCK).is_multiple_of(count);

        let empty = || Sums { value: 0.0, rows: 0, products: reader.zeros(), pairs: PairSums::default() };
        let work =
            self.pass_work(reader.width()) / self.thinning + self.hessian_work(pairs.width()) / sampling;
        let output = reader.width() * self.predictors + query.hessian.len().pow(2) / 4;
        let size = chunk_rows(self.design.rows(), work, output);
        let mut total = empty();
        context.fold(
            split(0..self.design.rows(), size).collect(),
            |chunk, scratch: &mut Scratch| {
                let (mut sums, softmax) = (empty(), &mut scratch.softmax);
                for rows in split(chunk, reader.step()).filter(|rows| one_in(rows, self.thinning)) {
                    let weights = self.weights.map_or(&[1.0; BLOCK][..rows.len()], |all| &all[rows.clone()]);
                    softmax.reset(self.predictors + 1, rows.len());
                    reader.predict(rows.clone(), &mut scratch.reader, softmax);
                    sums.value += softmax.derive(&self.y[rows.clone()], weights);
                    sums.rows += rows.len();
                    reader.add_products(rows.clone(), &mut scratch.reader, softmax, &mut sums.products);
                    if pairs.width() > 0 && one_in(&rows, sampling) {
                        pairs.add(rows, weights, softmax, &mut scratch.pairs, &mut sums.pairs);
                    }
                }
                sums
            },
            |sums| {
                total.value += sums.value;
                total.rows += sums.rows;
                total.products += sums.products;
                total.pairs.merge(sums.pairs);
            },
        )?;
        let mean_of = |used: usize| self.design.rows() as f64 / used.max(1) as f64 / self.total_weight;
        let factor = mean_of(total.rows);
        Ok(Evaluation {
            pearson: None,
            value: total.value * factor,
            gradient: reader.standardize(&total.products, query.gradient, -factor),
            hessian: pairs.hessian(&total.pairs, mean_of(total.pairs.rows)),
            exact: sampling == self.thinning,
            log_determinant_gradient: pairs.log_determinant_gradient(&total.pairs, factor),
        })
    }

    fn is_quadratic(&self) -> bool {
        false
    }

    fn hessian_is_cheap(&self, positions: usize) -> bool {
        let columns = positions.div_ceil(self.predictors);
        let work = self.hessian_work(columns);
        work <= self.pass_work(columns) / 2 || self.design.rows() * work <= 100_000
    }

    fn hessian_is_dear(&self, positions: usize) -> bool {
        let columns = positions.div_ceil(self.predictors);
        self.hessian_work(columns) > self.hessian_thinning(columns) * self.pass_work(columns)
    }

    fn whole_gradient_is_cheap(&self, positions: usize) -> bool {
        3 * positions >= 2 * self.dimension()
    }
}
