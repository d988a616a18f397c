//! A penalised group within the quadratic model.

use faer::Mat;

use crate::Result;
use crate::kernels::{dot, largest_magnitude};
use crate::linalg::{eigen, multiply, multiply_transposed, submatrix};
use crate::penalty::Group;

/// A group, in a basis that is orthonormal in its metric and makes its Hessian diagonal.
pub struct Block {
    pub places: Vec<usize>,
    pub weight: f64,
    basis: Mat<f64>,
    /// Its transpose turns coefficients into coordinates in `basis`.
    dual: Mat<f64>,
    curvatures: Vec<f64>,
}

impl Block {
    pub fn new(group: &Group, weight: f64, places: Vec<usize>, hessian: &Mat<f64>) -> Result<Self> {
        let (values, rotation) =
            eigen(&(group.basis.transpose() * submatrix(hessian, &places) * &group.basis))?;
        let (basis, least) = (&group.basis * rotation, (1e-14 * largest_magnitude(&values)).max(1e-100));
        let curvatures = values.iter().map(|value| value.max(least)).collect();
        Ok(Self { places, weight, dual: &group.metric * &basis, basis, curvatures })
    }

    fn pick(&self, values: &[f64]) -> Vec<f64> {
        self.places.iter().map(|&place| values[place]).collect()
    }

    fn coordinates(&self, coef: &[f64]) -> Vec<f64> {
        multiply_transposed(&self.dual, &self.pick(coef))
    }

    pub fn norm(&self, coef: &[f64]) -> f64 {
        let coordinates = self.coordinates(coef);
        dot(&coordinates, &coordinates).sqrt()
    }

    /// The gradient and Hessian of the group's penalty, which must not be at zero.
    pub fn derivatives(&self, coef: &[f64]) -> (Vec<f64>, Mat<f64>) {
        let (norm, metric) = (self.norm(coef), &self.dual * self.dual.transpose());
        let unit: Vec<f64> = multiply(&metric, &self.pick(coef)).iter().map(|x| x / norm).collect();
        let hessian = Mat::from_fn(unit.len(), unit.len(), |i, j| {
            self.weight * (metric[(i, j)] - unit[i] * unit[j]) / norm
        });
        (unit.iter().map(|x| self.weight * x).collect(), hessian)
    }

    /// The group's best coefficients, with all others held fixed.
    pub fn minimum(&self, coef: &[f64], gradient: &[f64]) -> Vec<f64> {
        let (current, slope) =
            (self.coordinates(coef), multiply_transposed(&self.basis, &self.pick(gradient)));
        let pull: Vec<f64> = (0..current.len()).map(|k| self.curvatures[k] * current[k] - slope[k]).collect();
        multiply(&self.basis, &self.shrink(&pull))
    }

    /// The coordinates that minimise `Σ (curvature u² / 2 - pull u) + weight ‖u‖`.
    fn shrink(&self, pull: &[f64]) -> Vec<f64> {
        if dot(pull, pull).sqrt() <= self.weight {
            return vec![0.0; pull.len()];
        }
        // The norm t solves Σ (pull / (curvature t + weight))² = 1. The inverse square root of
        // that sum is concave and nearly linear in t, so Newton's method climbs to the root.
        let mut norm = 0.0;
        for _ in 0..100 {
            let (mut sum, mut slope) = (0.0, 0.0);
            for (pull, curvature) in pull.iter().zip(&self.curvatures) {
                let denominator = curvature * norm + self.weight;
                sum += (pull / denominator).powi(2);
                slope += (pull / denominator).powi(2) * curvature / denominator;
            }
            let step = sum * (sum.sqrt() - 1.0) / slope;
            norm += step;
            if step <= 1e-15 * norm {
                break;
            }
        }
        pull.iter()
            .zip(&self.curvatures)
            .map(|(pull, curvature)| pull * norm / (curvature * norm + self.weight))
            .collect()
    }
}
