//! Firth's fit: the loss minus `strength / 2 · ln det H`, which has a minimum under separation too.

use faer::Mat;

use super::driver::{self, Oracle};
use super::point::{Point, Request};
use super::secant::{self, Secant};
use super::{STEADY_CURVATURE, Settings, Solution};
use crate::error::{check_length, check_positions};
use crate::kernels::{dot, largest_magnitude};
use crate::linalg::{Cholesky, invert, largest_diagonal, multiply};
use crate::objective::{Objective, Objectives};
use crate::{Context, Error, Result};

/// Where the penalty moves no coefficient by more than this, the previous step's Hessian is good
/// enough for the leverages, and a step takes one pass instead of two.
const SLIGHT_EFFECT: f64 = 0.02;

/// A Newton step leaves about this share of its squared length.
const LEFT_BY_STEP: f64 = 0.1;

const MEMORY: usize = 10;

struct Iterate {
    point: Point,
    value: f64,
    gradient: Vec<f64>,
    inverse: Mat<f64>,
    effect: f64,
    /// Whether the leverages came from an earlier Hessian.
    lagged: bool,
}

struct Firth<'a> {
    oracle: Oracle<'a>,
    positions: &'a [usize],
    strength: f64,
    evaluations: usize,
}

impl Firth<'_> {
    async fn pass(&mut self, point: &mut Point, inverse: Option<&Mat<f64>>) -> Result<Vec<f64>> {
        self.evaluations += 1;
        let request = Request { gradient: self.positions, hessian: self.positions, exact: true, inverse };
        point.ask(self.oracle, request).await
    }

    /// `None` if the objective is infinite there, or above `ceiling`.
    async fn iterate(
        &mut self,
        coef: Vec<f64>,
        lagged: Option<&Mat<f64>>,
        ceiling: f64,
    ) -> Result<Option<Iterate>> {
        let mut point = Point::new(coef);
        let mut skew = self.pass(&mut point, lagged).await?;
        let Some(factor) = point.curvature.as_ref().and_then(|known| Cholesky::new(&known.matrix)) else {
            return Ok(None);
        };
        let value = point.value - 0.5 * self.strength * factor.log_determinant();
        if !(value.is_finite() && value <= ceiling) {
            return Ok(None);
        }
        let (inverse, half) = (factor.inverse(), 0.5 * self.strength);
        let effect = |skew: &[f64]| half * largest_magnitude(&multiply(&inverse, skew));
        let lagged = lagged.is_some() && effect(&skew) <= SLIGHT_EFFECT;
        if !lagged {
            skew = self.pass(&mut point, Some(&inverse)).await?;
        }
        let gradient =
            self.positions.iter().zip(&skew).map(|(&j, skew)| point.gradient[j] - half * skew).collect();
        Ok(Some(Iterate { point, value, gradient, effect: effect(&skew), lagged, inverse }))
    }

    /// A Newton step from `start`, if what it knows of a nearby problem makes that a short one.
    async fn near(&mut self, start: &Point, settings: Settings) -> Result<Option<Iterate>> {
        let positions = self.positions;
        let within =
            (0..start.coef.len()).all(|j| start.coef[j] == 0.0 || positions.binary_search(&j).is_ok());
        let known = start
            .curvature
            .as_ref()
            .filter(|known| within && known.covers(positions) && start.knows_gradient(positions));
        let Some((known, factor)) =
            known.and_then(|known| Some((known, Cholesky::new(&known.restrict(positions))?)))
        else {
            return Ok(None);
        };
        let inverse = factor.inverse();
        let step_from = |point: &Point| {
            let step = multiply(&inverse, &positions.iter().map(|&j| point.gradient[j]).collect::<Vec<_>>());
            let mut coef = point.coef.clone();
            positions.iter().zip(&step).for_each(|(&j, step)| coef[j] -= step);
            (coef, dot(&step, &step).sqrt())
        };
        let (mut coef, length) = step_from(start);
        if length > 1.0 {
            return Ok(None);
        }
        let effect = self.strength * largest_diagonal(&inverse);
        // If even a second pass would lag too much, a plain gradient is the cheaper way to get nearer.
        let is_far = effect * LEFT_BY_STEP * length * length > settings.tolerance * settings.scale;
        if is_far && settings.reach.is_finite() && known.exact && known.distance(&start.coef) < length {
            let mut point = Point::new(coef.clone());
            self.evaluations += 1;
            point.ask(self.oracle, Request { gradient: positions, ..Request::default() }).await?;
            let (nearer, rest) = step_from(&point);
            if rest < 0.1 * length {
                coef = nearer;
            }
        }
        self.iterate(coef, (effect < SLIGHT_EFFECT).then_some(&inverse), f64::INFINITY).await
    }

    async fn afresh(&mut self, coef: &[f64]) -> Result<Iterate> {
        if let Some(iterate) = self.iterate(coef.to_vec(), None, f64::INFINITY).await? {
            return Ok(iterate);
        }
        let mut point = Point::new(coef.to_vec());
        self.pass(&mut point, None).await?;
        point.curvature.map(|known| invert(&known.matrix, self.positions)).transpose()?;
        Err(Error::NotConverged("the loss is not finite at the start"))
    }
}

/// A fit on the columns `positions`.
///
/// It starts from `near` if that is close, and otherwise from `null`, the fit without columns: the
/// objective need not be convex, so a far-off start could lead astray.
#[derive(Clone, Copy)]
pub struct FirthProblem<'a> {
    pub positions: &'a [usize],
    pub strength: f64,
    pub near: &'a Point,
    pub null: &'a [f64],
    pub settings: Settings,
}

/// The solution's point holds the exact Hessian.
pub fn firth(objective: &dyn Objective, problem: FirthProblem, context: Context) -> Result<Solution> {
    driver::alone(objective, context, |oracle| solve(oracle, problem))
}

/// [`firth`] for each objective, with shared passes.
pub fn firth_each(
    objectives: Objectives,
    problems: &[FirthProblem],
    context: Context,
) -> Result<Vec<Result<Solution>>> {
    driver::side_by_side(objectives, problems, context, |oracle, problem| Box::pin(solve(oracle, *problem)))
}

async fn solve(oracle: Oracle<'_>, problem: FirthProblem<'_>) -> Result<Solution> {
    let (objective, FirthProblem { positions, strength, near, null, settings }) = (oracle.objective, problem);
    check_length("the start", near.coef.len(), objective.dimension())?;
    check_length("the start", null.len(), objective.dimension())?;
    check_positions(positions, objective.dimension())?;
    let mut firth = Firth { oracle, positions, strength, evaluations: 0 };
    let mut current = match firth.near(near, settings).await? {
        Some(iterate) => iterate,
        None => firth.afresh(null).await?,
    };
    // The first leverages may come from the start's Hessian, which is off by about its distance from here.
    let exact = near.curvature.as_ref().filter(|known| known.exact);
    let distance = exact.map_or(settings.scale, |known| known.distance(&current.point.coef));
    let (mut secants, mut reach) = (Vec::<Secant>::new(), 1.0_f64);
    let (mut may_lag, mut last_size) = (true, distance.min(settings.scale));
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
        // The determinant and the leverages lose digits to an ill-conditioned Hessian.
        let typical = current.point.curvature.as_ref().map_or(1.0, |known| largest_diagonal(&known.matrix));
        let precision = 1e-14 * typical * largest_diagonal(&current.inverse);
        let standard_errors = (slope.abs() / strength).sqrt();
        let lag_error = if current.lagged { current.effect * last_size } else { 0.0 };
        // The step leaves an error of the order of the change in a row's curvature, or of its leverage.
        let left = settings.reach * (size + settings.reach * strength * largest_diagonal(&current.inverse));
        let error = if settings.reach * size <= STEADY_CURVATURE { size * left.min(1.0) } else { size };
        if error.max(lag_error) <= settings.tolerance * settings.scale
            || standard_errors <= precision.min(1e-3)
        {
            return Ok(Solution { coef: moved(1.0), point: current.point, evaluations: firth.evaluations });
        }
        let magnitude = largest_magnitude(&current.point.coef).max(settings.scale);
        let rounding =
            1e-13 * (current.value.abs() + typical * magnitude * magnitude) + 10.0 * strength * precision;
        let slight = may_lag && current.effect <= SLIGHT_EFFECT;
        let mut length = (2.0 * magnitude / size).min(reach);
        let mut found = None;
        for _ in 0..if current.lagged { 1 } else { 40 } {
            let ceiling = current.value + 1e-4 * length * slope + rounding;
            found = firth.iterate(moved(length), slight.then_some(&current.inverse), ceiling).await?;
            if found.is_some() {
                break;
            }
            length *= 0.4;
        }
        let Some(next) = found else {
            if current.lagged {
                (current, may_lag) = (firth.afresh(&current.point.coef).await?, false);
            } else if std::mem::take(&mut secants).is_empty() {
                return Err(Error::NotConverged("no step lowers Firth's objective"));
            }
            continue;
        };
        // Where the slope has hardly eased, as on a ridge between two minima, stride further.
        let eased = slight || dot(&step, &next.gradient) > 0.9 * slope;
        reach = if eased { 1.0 } else { (2.0 * length).max(1.0) };
        // Far from the minimum the new Hessian knows more than old steps do.
        if length * size > 0.3 * magnitude || slight || !eased {
            secants.clear();
        } else {
            secants.drain(..secants.len().saturating_sub(MEMORY));
            secants.extend(Secant::new(
                step.iter().map(|step| length * step).collect(),
                &current.gradient,
                &next.gradient,
            ));
        }
        (current, last_size) = (next, length * size);
    }
    Err(Error::NotConverged("Firth's fit reached its limit of iterations"))
}
