//! Minimisers of an [`Objective`](crate::objective::Objective) plus a penalty.

mod block;
mod driver;
mod face;
mod firth;
mod model;
mod newton;
mod path;
mod point;
mod secant;
mod subproblem;
mod working_set;

pub use firth::{FirthProblem, firth, firth_each};
pub use newton::{Problem, minimize, minimize_each};
pub use path::path;
pub use point::{Curvature, Point, Request};

/// If no row's predictor moves by more, a Hessian still holds to a thousandth.
pub const STEADY_CURVATURE: f64 = 5e-4;

/// When to stop.
#[derive(Clone, Copy)]
pub struct Settings {
    /// The error allowed in a standardised coefficient, in units of `scale`.
    pub tolerance: f64,
    /// A typical size of the linear predictor.
    pub scale: f64,
    /// The most that a unit of one coefficient moves any row's predictor, if that is known. It bounds the
    /// error that a Newton step leaves, which spares the pass that would confirm it.
    pub reach: f64,
    /// Whether the exact Hessian at the solution will be needed, so that the last steps may as well have it.
    pub wants_hessian: bool,
    pub max_iterations: usize,
    /// The widest Hessian that may be formed.
    pub max_columns: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            tolerance: 1e-9,
            scale: 1.0,
            reach: f64::INFINITY,
            wants_hessian: false,
            max_iterations: 500,
            max_columns: 10_000,
        }
    }
}

pub struct Solution {
    pub coef: Vec<f64>,
    /// The last point evaluated, a negligible step from `coef`: a free start for a nearby problem.
    pub point: Point,
    pub evaluations: usize,
}
