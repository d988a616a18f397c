//! The quadratic model of the objective on a working set, and the step that minimises it.

use std::sync::Arc;

use faer::Mat;

use super::point::Curvature;
use super::secant::{self, Secant};
use super::subproblem::Subproblem;
use crate::kernels::dot;
use crate::linalg::{Cholesky, largest_diagonal, multiply};
use crate::penalty::Penalty;
use crate::{Context, Result};

pub struct Model {
    pub positions: Vec<usize>,
    pub source: Arc<Curvature>,
    /// With the ridge. Where there is a factor, corrections go to `secants` instead of here.
    hessian: Mat<f64>,
    factor: Option<Cholesky>,
    secants: Vec<Secant>,
    pub typical_curvature: f64,
}

pub struct Step {
    pub change: Vec<f64>,
    /// The model's gradient after the step.
    pub gradient: Vec<f64>,
    /// `change' H change`.
    pub energy: f64,
    /// Whether the step is the model's minimum, rather than progress towards it.
    pub solved: bool,
}

impl Model {
    pub fn new(positions: Vec<usize>, source: Arc<Curvature>, penalty: &Penalty) -> Result<Self> {
        let mut hessian = source.restrict(&positions);
        penalty.add_ridge(&mut hessian, &positions);
        let typical_curvature = largest_diagonal(&hessian).max(1e-100);
        let factor = penalty
            .is_smooth(&positions)
            .then(|| Cholesky::damped(hessian.clone(), 1e-15 * typical_curvature))
            .transpose()?;
        Ok(Self { positions, source, hessian, factor, secants: Vec::new(), typical_curvature })
    }

    pub fn learn(&mut self, secant: Secant) {
        match self.factor {
            Some(_) => self.secants.push(secant),
            None => secant.correct(&mut self.hessian),
        }
    }

    /// `gradient` is that of the smooth part on the working set; `coef` holds all coefficients.
    pub fn step(
        &self,
        penalty: &Penalty,
        coef: &[f64],
        gradient: &[f64],
        tolerance: f64,
        context: Context,
    ) -> Result<Step> {
        if let Some(factor) = &self.factor {
            let change = secant::step(&self.secants, gradient, |vector| factor.solve(vector));
            let energy = dot(&change, &multiply(&self.hessian, &change));
            return Ok(Step { gradient: vec![0.0; change.len()], change, energy, solved: true });
        }
        let start: Vec<f64> = self.positions.iter().map(|&j| coef[j]).collect();
        let mut problem =
            Subproblem::new(&self.hessian, penalty, &self.positions, start.clone(), gradient.to_vec())?;
        let solved = problem.solve(tolerance, context)?;
        let change: Vec<f64> = problem.coef.iter().zip(&start).map(|(new, old)| new - old).collect();
        let energy = dot(&change, &multiply(&self.hessian, &change));
        Ok(Step { change, gradient: problem.gradient, energy, solved })
    }
}
