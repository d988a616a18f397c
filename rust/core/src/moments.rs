//! The first read of the data: each column's mean, spread and range.

use std::mem::swap;

use ndarray::{Axis, aview1};

use crate::error::check_length;
use crate::kernels::{add_scaled, sum};
use crate::matrix::{Dense, Matrix};
use crate::parallel::{BLOCK, chunk_rows, split};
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
    pub(crate) fn new(pivot: &[f64]) -> Self {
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

    /// Exchanges its sums of `columns` for all of `other`'s.
    pub(crate) fn swap(&mut self, columns: &[usize], other: &mut Self) {
        for (k, &j) in columns.iter().enumerate() {
            swap(&mut self.first[j], &mut other.first[k]);
            swap(&mut self.second[j], &mut other.second[k]);
            swap(&mut self.cross[j], &mut other.cross[k]);
            swap(&mut self.lowest[j], &mut other.lowest[k]);
            swap(&mut self.highest[j], &mut other.highest[k]);
            swap(&mut self.has_gaps[j], &mut other.has_gaps[k]);
        }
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

/// Weighted moments, with the total weight as divisor. Entry 0 is the target's, `j + 1` column `j`'s.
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
    if matrix.splits_by_columns() {
        return by_column_ranges(matrix, weights, target, context);
    }
    let (pivot, target_matrix) = (matrix.first_row(), Dense::new(aview1(target).insert_axis(Axis(1)))?);
    let (mut own, mut others, mut total_weight) = (Sums::new(&target[..1]), Sums::new(&pivot), 0.0);
    // A chunk's centred target and weights should stay in cache, if there is little else to read.
    let size =
        if width == 0 { 4 * BLOCK } else { chunk_rows(rows, 4 + 2 * matrix.work_per_row(width), 5 * width) };
    context.fold(
        split(0..rows, size).collect(),
        |chunk, ones: &mut Vec<f64>| {
            let weights = weights.map(|weights| &weights[chunk.clone()]).unwrap_or_else(|| {
                ones.resize(chunk.len(), 1.0);
                ones
            });
            let centred: Vec<f64> = target[chunk.clone()].iter().map(|t| t - target[0]).collect();
            let (mut own, mut others) = (Sums::new(&target[..1]), Sums::new(&pivot));
            target_matrix.summarize(chunk.clone(), &target[..1], weights, &centred, &mut own);
            if width > 0 {
                matrix.summarize(chunk, &pivot, weights, &centred, &mut others);
            }
            (own, others, sum(weights))
        },
        |part| {
            own.merge(&part.0);
            others.merge(&part.1);
            total_weight += part.2;
        },
    )?;
    let join = |field: fn(&Sums) -> &[f64]| [field(&own), field(&others)].concat();
    let means = |field| join(field).into_iter().map(|sum| sum / total_weight);
    let offsets: Vec<f64> = means(|sums| &sums.first).collect();
    Ok(Moments {
        mean: target[..1].iter().chain(&pivot).zip(&offsets).map(|(pivot, offset)| pivot + offset).collect(),
        variance: means(|sums| &sums.second)
            .zip(&offsets)
            .map(|(square, x)| (square - x * x).abs())
            .collect(),
        covariance: means(|sums| &sums.cross)
            .zip(&offsets)
            .map(|(cross, x)| cross - x * offsets[0])
            .collect(),
        lowest: join(|sums| &sums.lowest),
        highest: join(|sums| &sums.highest),
        has_gaps: [own.has_gaps, others.has_gaps].concat(),
    })
}

fn by_column_ranges(
    matrix: &dyn Matrix,
    weights: Option<&[f64]>,
    target: &[f64],
    context: Context,
) -> Result<Moments> {
    let mut parts = Vec::new();
    context.fold(
        split(0..matrix.shape().1, BLOCK).collect(),
        |columns, (): &mut ()| {
            matrix
                .column_range(columns)
                .map(|part| moments(&*part, weights, target, Context::with_threads(1)))
        },
        |part| parts.extend(part),
    )?;
    let parts = parts.into_iter().collect::<Result<Vec<_>>>()?;
    // Each part starts with the target's entry, which is needed once.
    let join = |field: fn(&Moments) -> &[f64]| {
        field(&parts[0])[..1].iter().chain(parts.iter().flat_map(|part| &field(part)[1..])).copied().collect()
    };
    Ok(Moments {
        mean: join(|part| &part.mean),
        variance: join(|part| &part.variance),
        covariance: join(|part| &part.covariance),
        lowest: join(|part| &part.lowest),
        highest: join(|part| &part.highest),
        has_gaps: vec![false; matrix.shape().1 + 1],
    })
}
