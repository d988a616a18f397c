//! Proximal Newton with a line search, on a working set, with a final check of all columns.
//!
//! Passes over the data are what costs. So a Hessian is reused while it predicts well, and each
//! pass asks for all that the next step is likely to need.

mod advance;

use std::sync::Arc;

use super::driver::{self, Oracle};
use super::model::{Model, Step};
use super::point::{Point, Request};
use super::working_set::{self, at_least, contains_all};
use super::{Settings, Solution};
use crate::design::positions_where;
use crate::error::check_length;
use crate::kernels::largest_magnitude;
use crate::objective::{Objective, Objectives};
use crate::penalty::Penalty;
use crate::{Context, Error, Result};

/// With no more columns than this, a path keeps all of them in its Hessian.
const FEW_COLUMNS: usize = 64;

/// What to add to an objective, where to start and when to stop.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub penalty: &'a Penalty<'a>,
    pub start: &'a Point,
    pub settings: Settings,
}

/// Minimises `objective + penalty` from `start`.
pub fn minimize(
    objective: &dyn Objective,
    penalty: &Penalty,
    start: &Point,
    settings: Settings,
    context: Context,
) -> Result<Solution> {
    minimize_from(objective, penalty, start.clone(), settings, context)
}

/// [`minimize`], which takes over what its start holds instead of copying it.
pub(super) fn minimize_from(
    objective: &dyn Objective,
    penalty: &Penalty,
    start: Point,
    settings: Settings,
    context: Context,
) -> Result<Solution> {
    driver::alone(objective, context, |oracle| solve(oracle, penalty, start, settings))
}

/// [`minimize`] for each objective, with shared passes.
pub fn minimize_each(
    objectives: Objectives,
    problems: &[Problem],
    context: Context,
) -> Result<Vec<Result<Solution>>> {
    driver::side_by_side(objectives, problems, context, |oracle, problem| {
        Box::pin(solve(oracle, problem.penalty, problem.start.clone(), problem.settings))
    })
}

async fn solve(
    oracle: Oracle<'_>,
    penalty: &Penalty<'_>,
    start: Point,
    settings: Settings,
) -> Result<Solution> {
    let objective = oracle.objective;
    check_length("the penalty", penalty.l1.len(), objective.dimension())?;
    check_length("the start", start.coef.len(), objective.dimension())?;
    let allowed = positions_where(objective.dimension(), |j| penalty.l1[j].is_finite());
    let mut feasible = vec![0.0; objective.dimension()];
    allowed.iter().for_each(|&j| feasible[j] = start.coef[j]);
    let mut point = if feasible == start.coef { start } else { start.moved_to(feasible) };
    let on_path =
        point.model.as_ref().is_some_and(|model| !model.is_smooth()) && !penalty.is_smooth(&allowed);
    let model = point.model.take().and_then(|model| {
        if model.suits(penalty, &allowed) {
            Some(Arc::unwrap_or_clone(model))
        } else {
            model.for_refit(penalty, &allowed)
        }
    });
    let solver = Solver {
        objective,
        penalty,
        settings,
        oracle,
        allowed,
        point,
        working: Vec::new(),
        model,
        on_path,
        insists_on_exact: false,
        exact_is_due: false,
        peak_curvature: 0.0,
        last_size: f64::INFINITY,
        slow_steps: 0,
        evaluations: 0,
    };
    solver.run().await
}

struct Solver<'a> {
    objective: &'a dyn Objective,
    penalty: &'a Penalty<'a>,
    settings: Settings,
    oracle: Oracle<'a>,
    allowed: Vec<usize>,
    point: Point,
    working: Vec<usize>,
    model: Option<Model>,
    /// Whether it starts from the solution for a nearby penalty, so that a step or two will do.
    on_path: bool,
    /// Set once an approximate Hessian has proved poor, or the exact one is due.
    insists_on_exact: bool,
    exact_is_due: bool,
    peak_curvature: f64,
    last_size: f64,
    slow_steps: usize,
    evaluations: usize,
}

impl Solver<'_> {
    async fn run(mut self) -> Result<Solution> {
        for _ in 0..self.settings.max_iterations {
            let unmet = self.update_working_set().await?;
            if self.working.is_empty() {
                return Ok(Solution {
                    coef: self.point.coef.clone(),
                    point: self.point,
                    evaluations: self.evaluations,
                });
            }
            let mut model = self.take_model().await?;
            let gradient =
                self.penalty.smooth_gradient(&self.point.gradient, &self.point.coef, &self.working);
            let tolerance = self.settings.tolerance * self.settings.scale;
            let step = model.step(
                self.penalty,
                &self.point.coef,
                &gradient,
                1e-3 * tolerance,
                self.oracle.context,
            )?;
            if !step.change.iter().all(|x| x.is_finite()) {
                return Err(Error::NotConverged("a step is not finite"));
            }
            let error = self.error_after(&model, &step);
            let size = largest_magnitude(&step.change) / self.settings.scale;
            if error <= self.settings.tolerance && !unmet && self.others_stay_out(&step) {
                let coef = self.moved(&step.change, 1.0);
                if model.source.exact && self.objective.is_quadratic() && size > self.settings.tolerance {
                    self.point = self.point.slid_along(&self.working, &step.change, &model.source);
                }
                self.point.error = error;
                self.point.model = model.suits(self.penalty, &self.allowed).then(|| Arc::new(model));
                return Ok(Solution { coef, point: self.point, evaluations: self.evaluations });
            }
            self.check_bounded(&step).await?;
            self.exact_is_due = !model.source.exact && self.would_gain_from_exact(error);
            self.insists_on_exact |= self.exact_is_due;
            // Check all columns if this pass may be the last, or the working set is still in doubt.
            // Where the check costs many passes of the working set, wait until it is certainly the last.
            let dear = self.allowed.len() > 8 * (self.working.len() + 16);
            let foreseen = if dear { error } else { error * (error / size).min(1.0) };
            let check_all = unmet
                || self.on_path && self.allowed.len() <= FEW_COLUMNS
                || foreseen <= self.settings.tolerance
                || size == 0.0;
            self.advance(model, &gradient, &step, check_all).await?;
        }
        Err(Error::NotConverged("it reached its limit of iterations"))
    }

    async fn evaluate(&mut self, mut point: Point, gradient: &[usize], hessian: &[usize]) -> Result<Point> {
        if hessian.len() > self.settings.max_columns {
            return Err(Error::TooLarge { columns: hessian.len(), limit: self.settings.max_columns });
        }
        self.evaluations += 1;
        let request = Request { gradient, hessian, exact: self.insists_on_exact, inverse: None };
        point.ask(self.oracle, request).await?;
        Ok(point)
    }

    /// Takes in the columns that break the optimality conditions. Returns whether some had to wait.
    async fn update_working_set(&mut self) -> Result<bool> {
        if self.penalty.is_smooth(&self.allowed) {
            self.working.clone_from(&self.allowed);
            return Ok(false);
        }
        if !self.point.knows_gradient(&self.allowed) {
            if !self.working.is_empty() {
                return Ok(false);
            }
            let allowed = self.allowed.clone();
            let few = self.point.curvature.is_none()
                && allowed.len() <= FEW_COLUMNS
                && self.objective.hessian_is_cheap(allowed.len());
            self.point =
                self.evaluate(self.point.clone(), &allowed, if few { &allowed } else { &[] }).await?;
        }
        let pulls = self.penalty.pulls(&self.point.gradient, &self.point.coef);
        let required = at_least(&pulls, 1.0);
        if !contains_all(&self.working, &required) {
            self.last_size = f64::INFINITY;
            let inherited = self.model.as_ref().filter(|model| contains_all(&model.positions, &required));
            if let Some(model) = inherited {
                self.working.clone_from(&model.positions);
                return Ok(false);
            }
            self.working = match &self.point.curvature {
                // Columns whose Hessian is at hand cost no pass, and the first step sorts them out.
                Some(known) if known.covers(&required) && self.holds_whole_groups(&known.positions) => {
                    known.positions.iter().copied().filter(|&j| self.penalty.l1[j].is_finite()).collect()
                }
                _ if self.on_path && self.allowed.len() <= FEW_COLUMNS => self.allowed.clone(),
                _ => working_set::choose(&pulls),
            };
        }
        Ok(!contains_all(&self.working, &required))
    }

    fn holds_whole_groups(&self, positions: &[usize]) -> bool {
        let groups = positions.iter().filter_map(|&j| self.penalty.group_of(j));
        groups.into_iter().all(|group| contains_all(positions, &group.members))
    }

    /// The model on the working set, after a pass for whatever it lacks.
    async fn take_model(&mut self) -> Result<Model> {
        let working = self.working.clone();
        let usable = self
            .point
            .curvature
            .as_ref()
            .is_some_and(|known| known.covers(&working) && (known.exact || !self.insists_on_exact));
        if !usable || self.point.value.is_nan() || !self.point.knows_gradient(&working) {
            let gradient = if self.point.knows_gradient(&working) { &[] } else { &working[..] };
            self.point =
                self.evaluate(self.point.clone(), gradient, if usable { &[] } else { &working }).await?;
        }
        let source = self.point.curvature.as_ref().filter(|_| self.point.value.is_finite());
        let source = source.ok_or(Error::NotConverged("the loss is not finite at the start"))?;
        let model = match self.model.take() {
            Some(model) if model.positions == working && Arc::ptr_eq(&model.source, source) => model,
            _ => Model::new(working, Arc::clone(source), self.penalty)?,
        };
        self.peak_curvature = self.peak_curvature.max(model.typical_curvature);
        Ok(model)
    }

    /// An estimate of the distance to the working set's minimum after `step`, in units of the scale.
    fn error_after(&self, model: &Model, step: &Step) -> f64 {
        let Settings { scale, tolerance, reach, .. } = self.settings;
        let size = largest_magnitude(&step.change) / scale;
        if !step.solved {
            return size.max(2.0 * tolerance);
        }
        // On nearly collinear columns, rounding leaves steps that change the fit by nothing.
        let imperceptible = step.energy <= self.peak_curvature * (1e-3 * tolerance * scale).powi(2);
        if imperceptible && size <= 1e-6 * self.magnitude() / scale {
            return 0.0;
        }
        let rate = (size / self.last_size).min(1.0);
        let fresh = model.source.exact && model.source.at == self.point.coef;
        if model.source.exact && self.objective.is_quadratic() {
            size * 1e-9
        } else if self.last_size.is_infinite() {
            size
        } else if fresh {
            size * rate.max(size.min(1.0)).min((rate * rate).max(reach * size))
        } else if model.source.exact {
            size * rate.max((reach * (size + model.source.distance(&self.point.coef) / scale)).min(0.02))
        } else {
            size * rate.max(0.02)
        }
    }

    /// Whether the columns outside the working set meet their conditions, with room for the step.
    fn others_stay_out(&self, step: &Step) -> bool {
        if self.working.len() == self.allowed.len() {
            return true;
        }
        if !self.point.knows_gradient(&self.allowed) {
            return false;
        }
        // By Cauchy and Schwarz, the step moves a gradient by at most sqrt(its curvature * energy).
        // Only a quadratic's curvature is the same in all standardised columns.
        let curvature = self.peak_curvature * if self.objective.is_quadratic() { 1.0 } else { 100.0 };
        let negligible = largest_magnitude(&step.change) <= self.settings.tolerance * self.settings.scale;
        let drift = if negligible { 0.0 } else { (curvature * step.energy).sqrt() };
        let pulls = self.penalty.pulls(&self.point.gradient, &self.point.coef);
        self.allowed
            .iter()
            .all(|&j| pulls[j] + drift / self.penalty.l1[j] <= 1.0 || self.working.binary_search(&j).is_ok())
    }

    fn magnitude(&self) -> f64 {
        largest_magnitude(&self.point.coef).max(self.settings.scale)
    }

    fn moved(&self, change: &[f64], length: f64) -> Vec<f64> {
        let mut coef = self.point.coef.clone();
        self.working.iter().zip(change).for_each(|(&j, change)| coef[j] += length * change);
        coef
    }
}
