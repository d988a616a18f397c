//! Taking a step: the line search, and what the pass at its end should bring.

use super::{FEW_COLUMNS, Solver};
use crate::kernels::{dot, largest_magnitude};
use crate::solver::model::{Model, Step};
use crate::solver::secant::Secant;
use crate::solver::working_set::NEAR;
use crate::solver::{Point, STEADY_CURVATURE};
use crate::{Error, Result};

/// A Hessian computed farther away than this, in standardised coefficients, is renewed.
const STALE_DISTANCE: f64 = 0.15;

/// A step this short, in standardised coefficients, is unlikely to change which columns are in the model.
const SETTLED_STEP: f64 = 0.02;

/// If no row's predictor has moved by more, an exact Hessian steers as well as a new one.
const UNCHANGED_CURVATURE: f64 = 4e-3;

/// If no row's predictor has moved by more, an exact Hessian still beats corrections to an approximate one.
const SIMILAR_CURVATURE: f64 = 0.025;

/// A step that is not smaller than this share of the one before shows a poor Hessian.
const SLOW_RATE: f64 = 0.6;

impl Solver<'_> {
    fn total(&self, point: &Point) -> f64 {
        point.value + self.penalty.value(&point.coef, &self.working).0
    }

    /// A convex function that has not risen after a huge stride has no minimum in reach. The
    /// stride is tried when a step meets almost no curvature, as it does under separation.
    pub(super) async fn check_bounded(&mut self, step: &Step) -> Result<()> {
        let size = largest_magnitude(&step.change);
        let runaway = self.magnitude() > 1e8 * self.settings.scale;
        let flat = step.energy < 1e-7 * self.peak_curvature * dot(&step.change, &step.change);
        let ridged = self.working.iter().all(|&j| self.penalty.ridge[j] > 0.0);
        if self.objective.is_quadratic() || ridged || !(runaway || flat && size > 1e-5 * self.settings.scale)
        {
            return Ok(());
        }
        let far = self.moved(&step.change, 1e3 * (self.magnitude() / size).clamp(1.0, 1e30));
        let far = self.evaluate(Point::new(far), &[], &[]).await?;
        if runaway
            || self.total(&far)
                <= self.total(&self.point) + 1e-8 * self.peak_curvature * self.settings.scale.powi(2)
        {
            let moving =
                self.working.iter().zip(&step.change).filter(|(_, change)| change.abs() >= 0.05 * size);
            return Err(Error::Unbounded { columns: moving.map(|(&j, _)| j).collect() });
        }
        Ok(())
    }

    /// The working set without the columns that `step` leaves well short of entering.
    fn pruned(&self, step: &Step, target: &[f64]) -> Vec<usize> {
        if self.on_path && self.allowed.len() <= FEW_COLUMNS {
            return self.working.clone();
        }
        let stays = |&(place, &j): &(usize, &usize)| match self.penalty.group_of(j) {
            Some(group) => {
                group.members.iter().any(|&i| target[i] != 0.0)
                    || self.penalty.l1[j] == 0.0
                    || self.working.len() <= 64
            }
            None => target[j] != 0.0 || step.gradient[place].abs() >= NEAR * self.penalty.l1[j],
        };
        let pruned: Vec<usize> = self.working.iter().enumerate().filter(stays).map(|(_, &j)| j).collect();
        // A new working set forgets the secants, which is only worth it for a clear saving.
        if !pruned.is_empty() && 4 * pruned.len() <= 3 * self.working.len() {
            pruned
        } else {
            self.working.clone()
        }
    }

    /// Whether a step that leaves this `error` ends so near the minimum that an exact Hessian there would be
    /// the last, and that is needed anyway or spares several steps.
    pub(super) fn would_gain_from_exact(&self, error: f64) -> bool {
        let (left, far) = (error * self.settings.reach, error > 1e4 * self.settings.tolerance);
        self.settings.wants_hessian && 2.0 * left <= STEADY_CURVATURE
            || far
                && left <= SIMILAR_CURVATURE
                && !self.on_path
                && self.objective.hessian_is_modest(self.working.len())
    }

    /// Whether the pass at `coef` should bring a new Hessian, given the rate at which steps shrink.
    fn should_renew(&self, model: &Model, coef: &[f64], columns: usize, rate: f64) -> bool {
        let cheap = self.objective.hessian_is_cheap(columns);
        if self.objective.is_quadratic() {
            return !model.source.exact && (cheap || self.insists_on_exact);
        }
        let distance = model.source.distance(coef) / self.settings.scale;
        // A smooth fit's last Hessian becomes the bread.
        let unchanged = model.source.exact
            && self.settings.reach * distance <= UNCHANGED_CURVATURE
            && !self.penalty.is_smooth(&self.allowed);
        let stale = distance > STALE_DISTANCE;
        cheap && !self.on_path && !unchanged
            || self.exact_is_due
            || rate > SLOW_RATE
            || stale && (cheap || rate > 0.75 * SLOW_RATE || !self.objective.hessian_is_dear(columns))
    }

    /// Moves along `step` as far as the objective falls enough.
    pub(super) async fn advance(
        &mut self,
        mut model: Model,
        gradient: &[f64],
        step: &Step,
        check_all: bool,
    ) -> Result<()> {
        let (scale, size) = (self.settings.scale, largest_magnitude(&step.change));
        let target = self.moved(&step.change, 1.0);
        let (penalty, kinked_here) = self.penalty.value(&self.point.coef, &self.working);
        let slope = dot(gradient, &step.change) + self.penalty.value(&target, &self.working).1 - kinked_here;
        let current = self.point.value + penalty;
        let rounding = 1e-13 * (current.abs() + self.peak_curvature * self.magnitude().powi(2));

        let rate = size / (self.last_size * scale);
        self.slow_steps += usize::from(rate > SLOW_RATE);
        self.insists_on_exact |= !model.source.exact && self.slow_steps >= 4;
        let mut length =
            if self.objective.is_quadratic() { 1.0 } else { (10.0 * self.magnitude() / size).min(1.0) };
        for halvings in 0..60 {
            let working = if length == 1.0 { self.pruned(step, &target) } else { self.working.clone() };
            let coef = self.moved(&step.change, length);
            let renew = self.should_renew(&model, &coef, working.len(), rate);
            // The first exact Hessian is never the last pass of a curved loss, which checks all columns.
            let settled = renew
                && !model.source.exact
                && size <= SETTLED_STEP * scale
                && !self.objective.is_quadratic();
            let spared = settled && 4 * working.len() <= self.allowed.len();
            let all = check_all || !spared && self.objective.whole_gradient_is_cheap(working.len());
            let wanted = if all { self.allowed.clone() } else { working.clone() };
            let trial =
                self.evaluate(self.point.moved_to(coef), &wanted, if renew { &working } else { &[] }).await?;
            if self.total(&trial) <= current + 1e-4 * length * slope.min(0.0) + rounding {
                if !renew
                    && working == self.working
                    && size > 1e-11 * self.magnitude()
                    && !(model.source.exact && self.objective.is_quadratic())
                {
                    let after = self.penalty.smooth_gradient(&trial.gradient, &trial.coef, &working);
                    let taken = step.change.iter().map(|change| length * change).collect();
                    if let Some(secant) = Secant::new(taken, gradient, &after) {
                        model.learn(secant);
                    }
                }
                self.last_size = if length == 1.0 { size / scale } else { f64::INFINITY };
                (self.point, self.working, self.model) = (trial, working, Some(model));
                return Ok(());
            }
            if halvings == 2 && !model.source.exact {
                // A subsample that misses a rare column proposes absurd steps.
                self.insists_on_exact = true;
                return Ok(());
            }
            // The minimum of the parabola through the two values and the slope, within bounds.
            let shrink = -0.5 * length * slope / (self.total(&trial) - current - length * slope);
            length *= if shrink.is_finite() { shrink.clamp(0.2, 0.5) } else { 0.2 };
        }
        Err(Error::NotConverged("no step lowers the objective"))
    }
}
