//! Coefficients together with what is known of the loss there.

use std::sync::{Arc, OnceLock};

use faer::Mat;

use super::driver::{self, Oracle};
use super::model::Model;
use super::working_set::contains_all;
use crate::error::check_length;
use crate::linalg::{Cholesky, multiply, submatrix};
use crate::objective::{Evaluation, Objective, Query};
use crate::{Context, Result};

/// A Hessian of the loss, possibly from an earlier point.
pub struct Curvature {
    pub positions: Vec<usize>,
    pub matrix: Mat<f64>,
    pub exact: bool,
    /// The coefficients at which it was computed.
    pub at: Vec<f64>,
    pub(super) factor: OnceLock<Option<Arc<Cholesky>>>,
}

impl Curvature {
    pub fn covers(&self, positions: &[usize]) -> bool {
        contains_all(&self.positions, positions)
    }

    /// The part on `positions`, which it must cover.
    pub fn restrict(&self, positions: &[usize]) -> Mat<f64> {
        let places: Vec<usize> =
            positions.iter().map(|j| self.positions.partition_point(|k| k < j)).collect();
        submatrix(&self.matrix, &places)
    }

    /// The factor that shows this is kept, to steer the solver.
    pub fn has_full_rank(&self, threads: usize) -> bool {
        let factor =
            || Cholesky::on_threads(&self.matrix, threads).filter(|own| own.has_full_rank(&self.matrix));
        self.factor.get_or_init(|| factor().map(Arc::new)).is_some()
    }

    pub fn distance(&self, coef: &[f64]) -> f64 {
        self.at.iter().zip(coef).map(|(a, b)| (a - b) * (a - b)).sum::<f64>().sqrt()
    }
}

/// It describes the loss alone, so it serves under any penalty. What is not known is NaN.
#[derive(Clone)]
pub struct Point {
    pub coef: Vec<f64>,
    pub value: f64,
    pub pearson: Option<f64>,
    pub gradient: Vec<f64>,
    pub curvature: Option<Arc<Curvature>>,
    /// How far from the minimum the solver that ended here judged its solution to be, in its own unit.
    pub error: f64,
    /// What it had learnt, which the next one along a path takes over.
    pub(super) model: Option<Arc<Model>>,
}

impl Point {
    pub fn new(coef: Vec<f64>) -> Self {
        Self {
            gradient: vec![f64::NAN; coef.len()],
            coef,
            value: f64::NAN,
            pearson: None,
            curvature: None,
            error: f64::NAN,
            model: None,
        }
    }

    /// Other coefficients, with the same Hessian.
    pub fn moved_to(&self, coef: Vec<f64>) -> Self {
        Self { curvature: self.curvature.clone(), ..Self::new(coef) }
    }

    /// The point after a step on `positions`, for a quadratic loss whose exact Hessian is known.
    pub fn slid_along(&self, positions: &[usize], step: &[f64], curvature: &Curvature) -> Self {
        let change = if curvature.positions == positions {
            multiply(&curvature.matrix, step)
        } else {
            multiply(&curvature.restrict(positions), step)
        };
        let mut moved = self.moved_to(self.coef.clone());
        moved.value = self.value;
        for ((&j, step), change) in positions.iter().zip(step).zip(change) {
            moved.coef[j] += step;
            moved.value += step * (self.gradient[j] + 0.5 * change);
            moved.gradient[j] = self.gradient[j] + change;
        }
        moved
    }

    pub fn knows_gradient(&self, positions: &[usize]) -> bool {
        positions.iter().all(|&j| !self.gradient[j].is_nan())
    }

    /// Learns the value, and the gradient and Hessian on the given positions, in one pass.
    pub fn evaluate(&mut self, objective: &dyn Objective, request: Request, context: Context) -> Result<()> {
        driver::alone(objective, context, |oracle| self.ask(oracle, request)).map(drop)
    }

    /// As `evaluate`, within a solver. Returns the gradient of `ln det H` if `inverse` is given.
    pub(super) async fn ask(&mut self, oracle: Oracle<'_>, request: Request<'_>) -> Result<Vec<f64>> {
        let Request { gradient, hessian, exact, inverse } = request;
        let found = oracle.ask(Query { coef: &self.coef, gradient, hessian, exact, inverse }).await?;
        self.learn(request, found)
    }

    /// Takes in the answer to `request` at its coefficients.
    pub fn learn(&mut self, request: Request, found: Evaluation) -> Result<Vec<f64>> {
        let Request { gradient, hessian, inverse, .. } = request;
        check_length("the gradient", found.gradient.len(), gradient.len())?;
        check_length("a row of the Hessian", found.hessian.ncols(), hessian.len())?;
        check_length("a column of the Hessian", found.hessian.nrows(), hessian.len())?;
        check_length(
            "the determinant's gradient",
            found.log_determinant_gradient.len(),
            inverse.map_or(0, Mat::ncols),
        )?;
        self.value = if found.gradient.iter().all(|x| x.is_finite()) { found.value } else { f64::INFINITY };
        self.pearson = found.pearson;
        gradient.iter().zip(found.gradient).for_each(|(&j, value)| self.gradient[j] = value);
        if !hessian.is_empty() {
            let (positions, at) = (hessian.to_vec(), self.coef.clone());
            self.curvature = Some(Arc::new(Curvature {
                positions,
                matrix: found.hessian,
                exact: found.exact,
                at,
                factor: OnceLock::new(),
            }));
        }
        Ok(found.log_determinant_gradient)
    }
}

/// A [`Query`] without its coefficients.
#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    pub gradient: &'a [usize],
    pub hessian: &'a [usize],
    pub exact: bool,
    pub inverse: Option<&'a Mat<f64>>,
}
