//! The coefficients that are free to move, with a factor of their Hessian.
//!
//! While none enters or leaves the model, the penalty is linear in them, and a step is two triangular solves.

use std::sync::Arc;

use super::secant::{self, Secant};
use crate::linalg::Cholesky;

#[derive(Clone)]
pub struct Face {
    /// In the working set.
    pub places: Vec<usize>,
    pub factor: Arc<Cholesky>,
    secants: Vec<Secant>,
}

impl Face {
    pub fn new(places: Vec<usize>, factor: Arc<Cholesky>) -> Self {
        Self { places, factor, secants: Vec::new() }
    }

    /// `None` if the step left the face.
    pub fn learning(mut self, secant: &Secant) -> Option<Self> {
        self.secants.push(secant.within(&self.places)?);
        Some(self)
    }

    pub fn corrections(&self) -> usize {
        self.secants.len()
    }

    /// The step on the working set, of `width` columns, for the objective's `slope` at each place.
    pub fn step(&self, width: usize, slope: impl Fn(usize) -> f64) -> Vec<f64> {
        let slopes: Vec<f64> = self.places.iter().map(|&place| slope(place)).collect();
        let (own, mut step) =
            (secant::step(&self.secants, &slopes, |vector| self.factor.solve(vector)), vec![0.0; width]);
        self.places.iter().zip(own).for_each(|(&place, change)| step[place] = change);
        step
    }
}
