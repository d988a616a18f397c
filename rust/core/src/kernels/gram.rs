//! Inner products of the columns of panels: `P'V`, and one triangle of `P'P`.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, MatRef, Par};
use pulp::Simd;

/// From this width on, faer's packing repays its cost.
const FAER_WIDTH: usize = 160;

/// Adds `P'P` to the lower triangle of `out`, and may write above the diagonal too.
///
/// The columns of `P` lie `stride` apart in `values`, padded with zeros to a multiple of eight.
pub fn add_lower_gram(values: &[f64], stride: usize, rows: usize, out: &mut Mat<f64>) {
    let width = out.ncols();
    if width < FAER_WIDTH {
        return tiled([values, values], stride, rows.next_multiple_of(8), true, out);
    }
    let panel = MatRef::from_column_major_slice_with_stride(values, rows, width, stride);
    let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    matmul(out, lower, Accum::Add, panel.transpose(), full, panel, full, 1.0, Par::Seq);
}

/// Adds `P'V` to `out`. Both panels are laid out as for [`add_lower_gram`].
pub fn add_cross(values: &[f64], vectors: &[f64], stride: usize, rows: usize, out: &mut Mat<f64>) {
    tiled([values, vectors], stride, rows.next_multiple_of(8), false, out);
}

/// Inner products of four columns with three: with their operands, they fill sixteen registers.
#[pulp::with_simd(tiled = pulp::Arch::new())]
#[inline(always)]
fn tiled_with<'a, S: Simd>(
    simd: S,
    panels: [&'a [f64]; 2],
    stride: usize,
    rows: usize,
    lower: bool,
    out: &'a mut Mat<f64>,
) {
    let (widths, count) = ([out.nrows(), out.ncols()], rows / S::F64_LANES);
    // Past the last column a tile repeats it, and the result is dropped.
    let column = |side: usize, k: usize| {
        &S::as_simd_f64s(&panels[side][k.min(widths[side] - 1) * stride..][..rows]).0[..count]
    };
    for first in (0..widths[1]).step_by(3) {
        let right = [column(1, first), column(1, first + 1), column(1, first + 2)];
        for top in (if lower { first } else { 0 }..widths[0]).step_by(4) {
            let left = [column(0, top), column(0, top + 1), column(0, top + 2), column(0, top + 3)];
            let mut sums = [[simd.splat_f64s(0.0); 3]; 4];
            for at in 0..count {
                let right = [right[0][at], right[1][at], right[2][at]];
                for (sums, left) in sums.iter_mut().zip(left) {
                    let x = left[at];
                    for (sum, y) in sums.iter_mut().zip(right) {
                        *sum = simd.mul_add_e_f64s(x, y, *sum);
                    }
                }
            }
            let mut totals = [[0.0; 4]; 3];
            for (i, sums) in sums.iter().enumerate() {
                for (totals, sum) in totals.iter_mut().zip(sums) {
                    totals[i] = simd.reduce_sum_f64s(*sum);
                }
            }
            for (k, totals) in (first..widths[1]).zip(totals) {
                out.col_as_slice_mut(k)[top..].iter_mut().zip(totals).for_each(|(out, total)| *out += total);
            }
        }
    }
}
