//! The partial likelihood as an objective.
//!
//! Its gradient is that of Poisson rows with the expected events as means. Its Hessian is theirs, less
//! the spread of the risk sets' means.

use std::sync::Arc;

use faer::Mat;

use super::walk::{Turns, Walk};
use super::{CoxFit, RiskSets};
use crate::matrix::Gram;
use crate::objective::{Evaluation, Objective, Query};
use crate::parallel::BLOCK;
use crate::pass::Source;
use crate::products::{Prediction, predict};
use crate::row_sum::{self, RowSum};
use crate::{Context, Design, Error, Result};

/// Up to this many values in the columns asked for, the exact Hessian costs little.
const SMALL: usize = 100_000;

/// Minus the log partial likelihood, divided by `total_weight`.
#[derive(Clone, Copy)]
pub struct CoxLoss<'a> {
    pub design: Design<'a>,
    pub sets: &'a Arc<RiskSets>,
    pub offset: Option<&'a [f64]>,
    pub total_weight: f64,
}

/// A query's fit, as the pass for its derivatives needs it.
struct Pending {
    loss: f64,
    /// In sorted order, and empty if they are not needed.
    score: Vec<f64>,
    expected: Vec<f64>,
    /// Kept for an exact Hessian only.
    fit: Option<CoxFit>,
    /// The Hessian's positions, with the ones in front.
    padded: Vec<usize>,
}

impl CoxLoss<'_> {
    pub fn at(&self, coef: &[f64], context: Context) -> Result<CoxFit> {
        let mut eta = vec![0.0; self.design.rows()];
        predict(self.design, &[Prediction::new(self.design, coef, self.offset, &mut eta)?], context)?;
        CoxFit::new(Arc::clone(self.sets), &eta, context)
    }

    fn is_exact(&self, query: &Query) -> bool {
        query.exact || self.design.rows() * query.hessian.len() <= SMALL
    }

    fn pending(&self, query: &Query, eta: Vec<f64>, context: Context) -> Result<Pending> {
        if query.inverse.is_some() {
            return Err(Error::Invalid("the partial likelihood has no third derivatives here".into()));
        }
        let (fit, curved) = (CoxFit::new(Arc::clone(self.sets), &eta, context)?, !query.hessian.is_empty());
        drop(eta);
        let ones = query.hessian.first().filter(|&&first| first > 0).map(|_| 0);
        Ok(Pending {
            loss: fit.loss,
            score: if query.gradient.is_empty() { Vec::new() } else { fit.sorted_score() },
            expected: if curved { fit.expected.clone() } else { Vec::new() },
            fit: (curved && self.is_exact(query)).then_some(fit),
            padded: ones.into_iter().chain(query.hessian.iter().copied()).collect(),
        })
    }

    /// The Hessian on `positions`, from the Poisson rows' on the padded ones.
    fn hessian(
        &self,
        poisson: &Mat<f64>,
        positions: &[usize],
        fit: Option<&CoxFit>,
        context: Context,
    ) -> Result<Mat<f64>> {
        let (size, skip) = (positions.len(), poisson.ncols() - positions.len());
        let bound = |i: usize, j: usize| poisson[(i + skip, j + skip)];
        let Some(fit) = fit else {
            // Centre the columns once for all risk sets, instead of within each.
            let mean = |j: usize| poisson[(j + skip, 0)] / poisson[(0, 0)].max(f64::MIN_POSITIVE).sqrt();
            return Ok(Mat::from_fn(size, size, |i, j| bound(i, j) - mean(i) * mean(j)));
        };
        let spread = spread_of_means(fit, self.design, positions, context)?;
        let exact = |i: usize, j: usize| bound(i, j) - spread[(i, j)] / self.total_weight;
        // A column that is constant within every risk set leaves only rounding error.
        let informative: Vec<bool> = (0..size).map(|j| exact(j, j) > 1e-12 * bound(j, j)).collect();
        Ok(Mat::from_fn(size, size, |i, j| if informative[i] && informative[j] { exact(i, j) } else { 0.0 }))
    }
}

/// The weighted sum over events of `m m'`, where `m` is the mean row of the risk set.
fn spread_of_means(fit: &CoxFit, design: Design, positions: &[usize], context: Context) -> Result<Mat<f64>> {
    let (selection, width) = (design.select(positions)?, positions.len());
    let (walk, mut total) = (Walk::new(fit, design, &selection, context)?, Gram::zeros(width));
    walk.fold(
        width * width,
        context,
        || Gram::zeros(width),
        |segment, scratch, sums| {
            walk.risk_sums(segment, scratch);
            let ties = &fit.sets.ties[segment.ties.clone()];
            let vectors = scratch.at_risk.chunks_exact_mut(width).zip(scratch.tied.chunks_exact_mut(width));
            // However many events are tied, their means lie in a plane, and two vectors stand for them.
            for (tie, (at_risk, tied)) in ties.iter().zip(vectors) {
                let [plain, gone, gone_twice] = Turns::new(fit, tie).squares;
                let slope = if tie.events > 1 { gone / plain } else { 0.0 };
                let (first, second) = (plain.sqrt(), (gone_twice - slope * gone).max(0.0).sqrt());
                for (at_risk, tied) in at_risk.iter_mut().zip(tied) {
                    (*at_risk, *tied) = (first * (*at_risk - slope * *tied), second * *tied);
                }
            }
            let planar = ties.iter().any(|tie| tie.events > 1);
            for vectors in [&scratch.at_risk, &scratch.tied].into_iter().take(1 + usize::from(planar)) {
                scratch.panel.set_rows(vectors, &[1.0; BLOCK][..ties.len()]);
                sums.add(&scratch.panel);
            }
        },
        |sums| total.merge(&sums),
    )?;
    Ok(total.symmetric())
}

/// Answers each query, with shared passes. All losses must have the first one's design.
pub fn evaluate_each(asked: &[(CoxLoss, Query)], context: Context) -> Result<Vec<Evaluation>> {
    let Some((first, _)) = asked.first() else { return Ok(Vec::new()) };
    // Each query holds a few vectors over the rows, which together must stay small beside X.
    let most = (first.design.matrix.work_per_row(first.design.dimension()) / 10).max(2);
    let batches = asked.chunks(asked.len().div_ceil(asked.len().div_ceil(most)));
    let mut found = Vec::with_capacity(asked.len());
    for batch in batches {
        found.extend(evaluate_batch(first.design, batch, context)?);
    }
    Ok(found)
}

fn evaluate_batch(design: Design, asked: &[(CoxLoss, Query)], context: Context) -> Result<Vec<Evaluation>> {
    let mut etas: Vec<Vec<f64>> = asked.iter().map(|_| vec![0.0; design.rows()]).collect();
    let predictions = asked
        .iter()
        .zip(&mut etas)
        .map(|((loss, query), eta)| Prediction::new(design, query.coef, loss.offset, eta));
    predict(design, &predictions.collect::<Result<Vec<_>>>()?, context)?;
    let threads = if design.rows() < SMALL / 10 { 1 } else { context.threads };
    let each = Context { threads: (threads / asked.len()).max(1), ..context };
    let pending = Context { threads, ..context }
        .map(asked.iter().zip(etas).collect(), |((loss, query), eta)| loss.pending(query, eta, each))?;
    let mut poisson = Vec::with_capacity(asked.len());
    for ((loss, query), own) in asked.iter().zip(&pending) {
        let source =
            Source::Sorted { score: &own.score, curvature: &own.expected, places: &loss.sets.places };
        let query = Query { hessian: &own.padded, exact: loss.is_exact(query), ..*query };
        poisson.push((RowSum::new(design, source, loss.total_weight), query));
    }
    let mut found = row_sum::evaluate_each(&poisson, context)?;
    for (((loss, query), own), found) in asked.iter().zip(&pending).zip(&mut found) {
        (found.value, found.exact) = (own.loss / loss.total_weight, loss.is_exact(query));
        found.hessian = loss.hessian(&found.hessian, query.hessian, own.fit.as_ref(), context)?;
    }
    Ok(found)
}

impl Objective for CoxLoss<'_> {
    fn dimension(&self) -> usize {
        self.design.dimension()
    }

    fn evaluate(&self, query: Query, context: Context) -> Result<Evaluation> {
        Ok(evaluate_each(&[(*self, query)], context)?.remove(0))
    }

    fn is_quadratic(&self) -> bool {
        false
    }

    fn hessian_is_cheap(&self, columns: usize) -> bool {
        columns <= 24 && self.design.rows() * columns <= SMALL
    }

    fn whole_gradient_is_cheap(&self, columns: usize) -> bool {
        self.design.matrix.reads_whole_rows(columns) || 4 * columns >= self.dimension()
    }
}
