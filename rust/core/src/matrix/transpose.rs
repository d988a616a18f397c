//! Copying some columns of a dense matrix into a panel, shifted, and each row times its scale.

use crate::kernels::lines::Lines;
use crate::kernels::{Element, prefetch, vectorized};

/// Rows between a prefetch and its use.
pub(super) const ROWS_AHEAD: usize = 16;

/// The lines are the columns. In `values`, they lie `stride` apart.
pub(super) fn load_columns<'a, T: Element>(
    lines: impl Lines<'a, T>,
    shift: &[f64],
    scale: &[f64],
    values: &mut [f64],
    stride: usize,
) {
    let count = shift.len();
    vectorized(
        #[inline(always)]
        || {
            for (k, (out, shift)) in values.chunks_exact_mut(stride).zip(shift).enumerate() {
                let upcoming = lines.upcoming(k + 1, count);
                (0..scale.len())
                    .step_by(64 / size_of::<T>())
                    .for_each(|at| prefetch(upcoming.wrapping_add(at)));
                for ((out, &x), scale) in out.iter_mut().zip(lines.line(k)).zip(scale) {
                    *out = (x.into() - shift) * scale;
                }
            }
        },
    );
}

/// As `load_columns`, unscaled, for rows in any order.
pub(super) fn gather_columns<'a, T: Element>(
    lines: impl Lines<'a, T>,
    shift: &[f64],
    rows: &[usize],
    values: &mut [f64],
    stride: usize,
) {
    for (k, (out, shift)) in values.chunks_exact_mut(stride).zip(shift).enumerate() {
        let line = lines.line(k);
        for (place, (out, &row)) in out.iter_mut().zip(rows).enumerate() {
            prefetch(line.as_ptr().wrapping_add(rows[(place + ROWS_AHEAD).min(rows.len() - 1)]));
            *out = line[row].into() - shift;
        }
    }
}

/// As `load_columns`, for the columns `index` of a matrix that is stored by rows.
///
/// `row` gives each of the rows to copy, and `address` where any row from there on would start.
pub(super) fn load_rows<'a, T: Element>(
    (row, address): (impl Fn(usize) -> &'a [T], impl Fn(usize) -> *const T),
    (index, shift): (&[usize], &[f64]),
    scale: &[f64],
    values: &mut [f64],
    stride: usize,
) {
    let (needed, per_line) = (index.iter().max().map_or(0, |last| last + 1), 64 / size_of::<T>());
    // The hardware cannot foresee these reads. Half a cache line apart, none is missed for long.
    let mut asked = None;
    let mut asks = |&column: &usize| {
        let is_far = asked.is_none_or(|asked: usize| 2 * column.abs_diff(asked) >= per_line);
        asked = if is_far { Some(column) } else { asked };
        is_far
    };
    // Where most of each row is read, one line for each column covers the eight rows to come.
    let in_order = 4 * index.len() >= 3 * needed && address(1) <= address(0).wrapping_add(4 * needed / 3);
    let asks: Vec<bool> = index.iter().map(|column| asks(column) && !in_order).collect();
    let spacing = (8 * needed).div_ceil(index.len().max(1));
    // Eight rows at a time, so that each write fills a cache line of the panel.
    vectorized(
        #[inline(always)]
        || {
            for (eight, scale) in scale.as_chunks::<8>().0.iter().enumerate() {
                let (first, scale) = (8 * eight, *scale);
                let mut lines: [&[T]; 8] = [&[]; 8];
                lines.iter_mut().zip(first..).for_each(|(line, i)| *line = &row(i)[..needed]);
                let upcoming: [*const T; 8] = std::array::from_fn(|i| address(first + ROWS_AHEAD + i));
                let (outputs, mut next) = (values.chunks_exact_mut(stride), upcoming[0]);
                for (((out, &column), shift), &asks) in outputs.zip(index).zip(shift).zip(&asks) {
                    if in_order {
                        prefetch(next);
                        next = next.wrapping_add(spacing);
                    } else if asks {
                        upcoming.iter().for_each(|row| prefetch(row.wrapping_add(column)));
                    }
                    let mut cache_line = [0.0; 8];
                    for i in 0..8 {
                        // SAFETY: each line holds the `needed` values. A volatile read keeps the
                        // compiler from a gather instruction, which is slow on many processors.
                        cache_line[i] = unsafe { lines[i].as_ptr().add(column).read_volatile() }.into();
                    }
                    let cache_line: [f64; 8] = std::array::from_fn(|i| (cache_line[i] - shift) * scale[i]);
                    out[first..][..8].copy_from_slice(&cache_line);
                }
            }
        },
    );
    for (place, scale) in scale.iter().enumerate().skip(scale.len() - scale.len() % 8) {
        for (k, (&column, shift)) in index.iter().zip(shift).enumerate() {
            values[k * stride + place] = (row(place)[column].into() - shift) * scale;
        }
    }
}
