//! The first read of the data: each column's mean, spread and range.

use crate::error::check_length;
use crate::kernels::{add_scaled, dot, sum};
use crate::matrix::Matrix;
use crate::parallel::{chunk_rows, split};
use crate::{Context, Error, Result};

/// Weighted sums of each column minus a pivot. The pivot is the first row, so that a column such
/// as a timestamp keeps its digits.
pub struct Sums {
    pub first: Vec<f64>,
    pub second: Vec<f64>,
    pub cross: Vec<f64>,
    pub lowest: Vec<f64>,
    pub highest: Vec<f64>,
    /// Whether some row leaves the column out, as sparse storage does with zeros.
    pub has_gaps: Vec<bool>,
}

impl Sums {
    fn new(pivot: &[f64]) -> Self {
        let zeros = || vec![0.0; pivot.len()];
        Self {
            first: zeros(),
            second: zeros(),
            cross: zeros(),
            lowest: pivot.to_vec(),
            highest: pivot.to_vec(),
            has_gaps: vec![false; pivot.len()],
        }
    }

    #[inline(always)]
    pub fn add(&mut self, column: usize, x: f64, pivot: f64, weight: f64, target: f64) {
        let weighted = weight * (x - pivot);
        self.first[column] += weighted;
        self.second[column] += weighted * (x - pivot);
        self.cross[column] += weighted * target;
        self.widen(column, x);
    }

    #[inline(always)]
    pub fn widen(&mut self, column: usize, x: f64) {
        let (lowest, highest) = (self.lowest[column], self.highest[column]);
        self.lowest[column] = if x < lowest { x } else { lowest };
        self.highest[column] = if x > highest { x } else { highest };
    }

    fn merge(&mut self, other: &Self) {
        add_scaled(&mut self.first, 1.0, &other.first);
        add_scaled(&mut self.second, 1.0, &other.second);
        add_scaled(&mut self.cross, 1.0, &other.cross);
        for column in 0..self.first.len() {
            self.widen(column, other.lowest[column]);
            self.widen(column, other.highest[column]);
            self.has_gaps[column] |= other.has_gaps[column];
        }
    }
}

/// Weighted moments of each column, with the total weight as divisor.
///
/// A missing or infinite value makes its column's variance not finite.
pub struct Moments {
    pub mean: Vec<f64>,
    pub variance: Vec<f64>,
    /// Covariance with the target.
    pub covariance: Vec<f64>,
    pub lowest: Vec<f64>,
    pub highest: Vec<f64>,
    pub has_gaps: Vec<bool>,
}

pub fn moments(
    matrix: &dyn Matrix,
    weights: Option<&[f64]>,
    target: &[f64],
    context: Context,
) -> Result<Moments> {
    let (rows, width) = matrix.shape();
    check_length("the target", target.len(), rows)?;
    check_length("weights", weights.map_or(rows, <[f64]>::len), rows)?;
    if rows == 0 {
        return Err(Error::Invalid("there are no rows".into()));
    }
    let pivot = matrix.first_row();
    let mut total = Sums::new(&pivot);
    let (mut total_weight, mut total_target) = (0.0, 0.0);
    let size = chunk_rows(rows, 2 * matrix.work_per_row(width), 5 * width);
    context.fold(
        split(0..rows, size).collect(),
        |chunk, (): &mut ()| {
            let ones;
            let weights = match weights {
                Some(weights) => &weights[chunk.clone()],
                None => {
                    ones = vec![1.0; chunk.len()];
                    &ones[..]
                }
            };
            let centred: Vec<f64> = target[chunk.clone()].iter().map(|t| t - target[0]).collect();
            let mut sums = Sums::new(&pivot);
            matrix.summarize(chunk, &pivot, weights, &centred, &mut sums);
            (sums, sum(weights), dot(weights, &centred))
        },
        |(sums, weight, target)| {
            total.merge(&sums);
            total_weight += weight;
            total_target += target;
        },
    )?;
    let each = |value: &dyn Fn(usize, f64) -> f64| -> Vec<f64> {
        (0..width).map(|j| value(j, total.first[j] / total_weight)).collect()
    };
    Ok(Moments {
        mean: each(&|j, offset| pivot[j] + offset),
        variance: each(&|j, offset| (total.second[j] / total_weight - offset * offset).abs()),
        covariance: each(&|j, offset| (total.cross[j] - offset * total_target) / total_weight),
        lowest: total.lowest,
        highest: total.highest,
        has_gaps: total.has_gaps,
    })
}
