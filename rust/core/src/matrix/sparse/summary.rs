//! Moments and ranges of the columns, with the zeros that are not stored.

use std::ops::Range;

use super::{Sparse, SparseIndex};
use crate::kernels::{Element, dot, sum};
use crate::moments::Sums;

/// One column's sums over its stored values. They lie together, as the columns come in no order.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Stored {
    /// Of 1, the weight, and the weight times the target.
    rows: [f64; 3],
    /// Of the weighted value times 1, itself and the target.
    values: [f64; 3],
    /// The highest value, and minus the lowest.
    ends: [f64; 2],
}

impl<T: Element, I: SparseIndex> Sparse<'_, T, I> {
    pub(super) fn add_sums(
        &self,
        rows: Range<usize>,
        pivot: &[f64],
        [weights, target]: [&[f64]; 2],
        sums: &mut Sums,
    ) {
        let start = |&pivot: &f64| Stored { rows: [0.0; 3], values: [0.0; 3], ends: [pivot, -pivot] };
        let mut stored: Vec<Stored> = pivot.iter().map(start).collect();
        for ((row, &weight), &target) in rows.clone().zip(weights).zip(target) {
            self.look_ahead(row);
            let of_row = [1.0, weight, weight * target];
            for (column, x) in self.entries(row) {
                let (own, centred) = (&mut stored[column], x - pivot[column]);
                let of_value = [weight * centred, weight * centred * centred, of_row[2] * centred];
                own.rows = std::array::from_fn(|k| own.rows[k] + of_row[k]);
                own.values = std::array::from_fn(|k| own.values[k] + of_value[k]);
                own.ends =
                    std::array::from_fn(|k| if [x, -x][k] > own.ends[k] { [x, -x][k] } else { own.ends[k] });
            }
        }
        let (all_weight, all_target) = (sum(weights), dot(weights, target));
        for (column, Stored { rows: [count, weight, target], values, ends }) in stored.into_iter().enumerate()
        {
            sums.first[column] += values[0];
            sums.second[column] += values[1];
            sums.cross[column] += values[2];
            sums.widen(column, ends[0]);
            sums.widen(column, -ends[1]);
            if count < rows.len() as f64 {
                sums.add(column, 0.0, pivot[column], all_weight - weight, 0.0);
                sums.cross[column] -= pivot[column] * (all_target - target);
                sums.has_gaps[column] = true;
            }
        }
    }
}
