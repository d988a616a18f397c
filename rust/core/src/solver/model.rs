//! The quadratic model of the objective on a working set, and the step that minimises it.

use std::sync::Arc;

use faer::Mat;

use super::face::Face;
use super::point::Curvature;
use super::secant::Secant;
use super::subproblem::Subproblem;
use crate::kernels::{add_scaled, dot};
use crate::linalg::{Cholesky, largest_diagonal};
use crate::penalty::Penalty;
use crate::{Context, Result};

/// Beyond this many, a new factor is quicker than the corrections to the old one.
const MOST_CORRECTIONS: usize = 12;

#[derive(Clone)]
pub struct Model {
    pub positions: Vec<usize>,
    pub source: Arc<Curvature>,
    /// The ridge on the positions, and the number of groups.
    made_for: (Vec<f64>, usize),
    /// With the ridge. `None` if nothing is penalised by its norm, so that the face is the whole set.
    hessian: Option<Mat<f64>>,
    /// Corrections that `hessian` gets when it is next needed.
    pending: Vec<Secant>,
    face: Option<Face>,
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

fn ridge_and_groups(penalty: &Penalty, positions: &[usize]) -> (Vec<f64>, usize) {
    (positions.iter().map(|&j| penalty.ridge[j]).collect(), penalty.groups.len())
}

impl Model {
    pub fn new(positions: Vec<usize>, source: Arc<Curvature>, penalty: &Penalty) -> Result<Self> {
        let (made_for, smooth) = (ridge_and_groups(penalty, &positions), penalty.is_smooth(&positions));
        // Beside the errors of a subsample, a slight ridge is not worth a second factor.
        let steers = |factor: &Arc<Cholesky>| {
            smooth
                && !source.exact
                && source.positions == positions
                && made_for.0.iter().enumerate().all(|(k, ridge)| *ridge <= 0.01 * factor.pivot(k))
        };
        let (hessian, factor, typical_curvature) = match source.factor.get().cloned().flatten().filter(steers)
        {
            Some(factor) => (None, Some(factor), largest_diagonal(&source.matrix)),
            None => {
                let mut hessian = source.restrict(&positions);
                penalty.add_ridge(&mut hessian, &positions);
                let typical = largest_diagonal(&hessian).max(1e-100);
                if smooth {
                    (None, Some(Arc::new(Cholesky::damped(hessian, 1e-15 * typical)?)), typical)
                } else {
                    (Some(hessian), None, typical)
                }
            }
        };
        let face = factor.map(|factor| Face::new((0..positions.len()).collect(), factor));
        Ok(Self { positions, source, made_for, hessian, pending: Vec::new(), face, typical_curvature })
    }

    pub fn is_smooth(&self) -> bool {
        self.hessian.is_none()
    }

    /// Whether a solver with this penalty, which allows these positions, can take it over from another.
    pub fn suits(&self, penalty: &Penalty, allowed: &[usize]) -> bool {
        self.is_smooth() == penalty.is_smooth(&self.positions)
            && (!self.is_smooth() || self.positions == allowed)
            && self.positions.iter().all(|&j| penalty.l1[j].is_finite())
            && self.made_for == ridge_and_groups(penalty, &self.positions)
    }

    /// A model for the smooth fit of just its free columns, with what it has learnt of an approximate Hessian.
    pub fn for_refit(&self, penalty: &Penalty, allowed: &[usize]) -> Option<Self> {
        let (face, made_for) = (self.face.as_ref()?, ridge_and_groups(penalty, allowed));
        let same_ridge =
            |k: usize| (self.made_for.0[face.places[k]] - made_for.0[k]).abs() <= 0.01 * face.factor.pivot(k);
        let suits = !self.source.exact
            && self.made_for.1 == 0
            && penalty.is_smooth(allowed)
            && face.places.iter().map(|&k| &self.positions[k]).eq(allowed)
            && (0..allowed.len()).all(same_ridge);
        suits.then(|| {
            let mut face = face.clone();
            face.places = (0..allowed.len()).collect();
            let (positions, source) = (allowed.to_vec(), Arc::clone(&self.source));
            Self {
                positions,
                source,
                made_for,
                hessian: None,
                pending: Vec::new(),
                face: Some(face),
                ..*self
            }
        })
    }

    pub fn learn(&mut self, secant: Secant) {
        self.face = self.face.take().and_then(|face| face.learning(&secant));
        if self.hessian.is_some() {
            self.pending.push(secant);
        }
    }

    /// `gradient` is that of the smooth part on the working set; `coef` holds all coefficients.
    pub fn step(
        &mut self,
        penalty: &Penalty,
        coef: &[f64],
        gradient: &[f64],
        tolerance: f64,
        context: Context,
    ) -> Result<Step> {
        let start: Vec<f64> = self.positions.iter().map(|&j| coef[j]).collect();
        if let Some(step) = self.step_on_face(penalty, &start, gradient, tolerance) {
            return Ok(step);
        }
        let hessian = self.hessian.as_mut().expect("a smooth model always has its face");
        // A correction costs three reads of the matrix, and the first and longest step taught the most.
        let affordable = if hessian.ncols() <= 128 { self.pending.len() } else { 1 };
        self.pending.drain(..).take(affordable).for_each(|secant| secant.correct(hessian));
        let mut problem =
            Subproblem::new(hessian, penalty, &self.positions, start.clone(), gradient.to_vec())?;
        let solved = problem.solve(tolerance, context)?;
        let (mut change, mut moved) = (problem.coef, problem.gradient.clone());
        add_scaled(&mut change, -1.0, &start);
        add_scaled(&mut moved, -1.0, gradient);
        self.face = problem.face;
        Ok(Step { energy: dot(&change, &moved).abs(), change, gradient: problem.gradient, solved })
    }

    /// The model's minimum, if that lies on the face.
    fn step_on_face(
        &self,
        penalty: &Penalty,
        coef: &[f64],
        gradient: &[f64],
        tolerance: f64,
    ) -> Option<Step> {
        let (face, width) = (self.face.as_ref()?, coef.len());
        let Some(hessian) = &self.hessian else {
            let change = face.step(width, |k| gradient[k]);
            let energy = dot(&change, gradient).abs();
            return Some(Step { gradient: vec![0.0; width], change, energy, solved: true });
        };
        let weight = |k: usize| penalty.l1[self.positions[k]];
        let is_free = |k: &usize| coef[*k] != 0.0 || weight(*k) == 0.0;
        if face.corrections() > MOST_CORRECTIONS
            || !(0..width).filter(is_free).eq(face.places.iter().copied())
        {
            return None;
        }
        let slope = |k: usize| gradient[k] + weight(k).copysign(coef[k]);
        let change = face.step(width, slope);
        if face.places.iter().any(|&k| weight(k) > 0.0 && coef[k] * (coef[k] + change[k]) <= 0.0) {
            return None;
        }
        let energy = face.places.iter().map(|&k| slope(k) * change[k]).sum::<f64>().abs();
        let exactly = |k: usize| gradient[k] + dot(hessian.col_as_slice(k), &change);
        // The factor is damped, which an exact model cannot afford on columns that are nearly collinear.
        let strays =
            |&k: &usize| (exactly(k) + weight(k).copysign(coef[k])).abs() > tolerance * hessian[(k, k)];
        if self.pending.is_empty() && face.places.iter().any(strays) {
            return None;
        }
        // By Cauchy and Schwarz, most gradients cannot reach their bounds, and their columns need no read.
        let may_enter =
            |k: usize| !is_free(&k) && gradient[k].abs() + (energy * hessian[(k, k)]).sqrt() > weight(k);
        let mut after: Vec<f64> =
            (0..width).map(|k| if may_enter(k) { exactly(k) } else { gradient[k] }).collect();
        face.places.iter().for_each(|&k| after[k] = -weight(k).copysign(coef[k]));
        (0..width).all(|k| after[k].abs() <= weight(k)).then_some(Step {
            change,
            gradient: after,
            energy,
            solved: true,
        })
    }
}
