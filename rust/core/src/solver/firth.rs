//! Firth's fit: the loss minus `strength / 2 · ln det H`, which has a minimum under separation too.

use faer::Mat;

use super::point::{Point, Request};
use super::secant::{self, Secant};
use super::{Settings, Solution};
use crate::error::{check_length, check_positions};
use crate::kernels::{dot, largest_magnitude};
use crate::linalg::{Cholesky, invert, largest_diagonal, multiply};
use crate::objective::Objective;
use crate::{Context, Error, Result};

/// Where the penalty moves no coefficient by more than this, the previous step's Hessian is good
/// enough for the leverages, and a step takes one pass instead of two.
const SLIGHT_EFFECT: f64 = 1e-3;

struct Iterate {
    point: Point,
    value: f64,
    gradient: Vec<f64>,
    inverse: Mat<f64>,
    effect: f64,
}

struct Firth<'a> {
    objective: &'a dyn Objective,
    positions: &'a [usize],
    strength: f64,
    context: Context<'a>,
    evaluations: usize,
}

impl Firth<'_> {
    fn pass(&mut self, point: &mut Point, inverse: Option<&Mat<f64>>) -> Result<Vec<f64>> {
        self.evaluations += 1;
        point.evaluate(
            self.objective,
            Request { gradient: self.positions, hessian: self.positions, exact: true, inverse },
            self.context,
        )
    }

    /// `None` if the objective is infinite there, or above `ceiling`.
    fn iterate(
        &mut self,
        coef: Vec<f64>,
        lagged: Option<&Mat<f64>>,
        ceiling: f64,
    ) -> Result<Option<Iterate>> {
        let mut point = Point::new(coef);
        let mut skew = self.pass(&mut point, lagged)?;
        let Some(factor) = point.curvature.as_ref().and_then(|known| Cholesky::new(&known.matrix)) else {
            return Ok(None);
        };
        let value = point.value - 0.5 * self.strength * factor.log_determinant();
        if !(value.is_finite() && value <= ceiling) {
            return Ok(None);
        }
        let (inverse, half) = (factor.inverse(), 0.5 * self.strength);
        let effect = |skew: &[f64]| half * largest_magnitude(&multiply(&inverse, skew));
        if lagged.is_none() || effect(&skew) > SLIGHT_EFFECT {
            skew = self.pass(&mut point, Some(&inverse))?;
        }
        let gradient =
            self.positions.iter().zip(&skew).map(|(&j, skew)| point.gradient[j] - half * skew).collect();
        Ok(Some(Iterate { point, value, gradient, effect: effect(&skew), inverse }))
    }

    /// The first iterate, using what `start` knows of a nearby problem.
    fn first(&mut self, start: &Point) -> Result<Iterate> {
        let mut coef = vec![0.0; start.coef.len()];
        self.positions.iter().for_each(|&j| coef[j] = start.coef[j]);
        let known = start.curvature.as_ref().filter(|known| known.covers(self.positions));
        let inverse = known
            .and_then(|known| Cholesky::new(&known.restrict(self.positions)))
            .map(|factor| factor.inverse());
        let mut lagged = None;
        if let Some(inverse) =
            inverse.as_ref().filter(|_| coef == start.coef && start.knows_gradient(self.positions))
        {
            let step =
                multiply(inverse, &self.positions.iter().map(|&j| start.gradient[j]).collect::<Vec<_>>());
            if dot(&step, &step) < 0.25 {
                self.positions.iter().zip(step).for_each(|(&j, step)| coef[j] -= step);
                lagged = (self.strength * largest_diagonal(inverse) < SLIGHT_EFFECT).then_some(inverse);
            }
        }
        if let Some(iterate) = self.iterate(coef.clone(), lagged, f64::INFINITY)? {
            return Ok(iterate);
        }
        // The start is so extreme that the Hessian is singular there, or the columns are collinear.
        coef[1..].fill(0.0);
        let mut point = Point::new(coef.clone());
        self.pass(&mut point, None)?;
        point.curvature.map(|known| invert(&known.matrix, self.positions)).transpose()?;
        self.iterate(coef, None, f64::INFINITY)?
            .ok_or(Error::NotConverged("the loss is not finite at the start"))
    }
}

/// The fit on the columns `positions`. The solution's point holds the exact Hessian there.
pub fn firth(
    objective: &dyn Objective,
    positions: &[usize],
    strength: f64,
    start: &Point,
    settings: Settings,
    context: Context,
) -> Result<Solution> {
    check_length("the start", start.coef.len(), objective.dimension())?;
    check_positions(positions, objective.dimension())?;
    let mut firth = Firth { objective, positions, strength, context, evaluations: 0 };
    let mut current = firth.first(start)?;
    let mut secants: Vec<Secant> = Vec::new();
    for _ in 0..settings.max_iterations {
        let step = secant::step(&secants, &current.gradient, |vector| {
            let solved = multiply(&current.inverse, vector);
            vector.copy_from_slice(&solved);
        });
        let (size, slope) = (largest_magnitude(&step), dot(&step, &current.gradient));
        let moved = |length: f64| {
            let mut coef = current.point.coef.clone();
            positions.iter().zip(&step).for_each(|(&j, step)| coef[j] += length * step);
            coef
        };
        let typical = current.point.curvature.as_ref().map_or(1.0, |known| largest_diagonal(&known.matrix));
        let magnitude = largest_magnitude(&current.point.coef).max(settings.scale);
        let imperceptible = slope.abs() <= typical * (1e-3 * settings.tolerance * settings.scale).powi(2);
        if size <= settings.tolerance * settings.scale || (imperceptible && size <= 1e-6 * magnitude) {
            return Ok(Solution { coef: moved(1.0), point: current.point, evaluations: firth.evaluations });
        }
        // The determinant of an ill-conditioned Hessian has few digits.
        let conditioning = typical * largest_diagonal(&current.inverse);
        let rounding =
            1e-13 * (current.value.abs() + typical * magnitude * magnitude + strength * conditioning);
        let slight = current.effect <= SLIGHT_EFFECT;
        let mut length = (2.0 * magnitude / size).min(1.0);
        let next = loop {
            let ceiling = current.value + 1e-4 * length * slope + rounding;
            if let Some(next) = firth.iterate(moved(length), slight.then_some(&current.inverse), ceiling)? {
                break next;
            }
            length *= 0.4;
            if length * size < 1e-3 * settings.tolerance * settings.scale {
                return Err(Error::NotConverged("no step lowers Firth's objective"));
            }
        };
        // Far from the minimum the new Hessian knows more than old steps do.
        if size > 0.3 * settings.scale || slight {
            secants.clear();
        } else {
            secants.extend(Secant::new(
                step.iter().map(|step| length * step).collect(),
                &current.gradient,
                &next.gradient,
            ));
        }
        current = next;
    }
    Err(Error::NotConverged("Firth's fit reached its limit of iterations"))
}
