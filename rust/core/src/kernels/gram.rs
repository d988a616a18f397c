//! Inner products of the columns of panels: `P'V`, and one triangle of `P'WP`.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, MatRef, Par};
use pulp::Simd;

/// From this width on, faer's packing repays its cost.
const FAER_WIDTH: usize = 160;

/// Adds `P' diag(weights) P` to the lower triangle of `out`, and may write above the diagonal too.
///
/// The columns of `P` lie `stride` apart in `values`. Like the weights, they are padded with zeros to a
/// multiple of eight.
pub fn add_lower_gram(
    values: &[f64],
    weights: Option<&[f64]>,
    stride: usize,
    rows: usize,
    out: &mut Mat<f64>,
) {
    let width = out.ncols();
    if width < FAER_WIDTH {
        return tiled([values, values], weights, stride, rows.next_multiple_of(8), true, out);
    }
    let panel = MatRef::from_column_major_slice_with_stride(values, rows, width, stride);
    let weighted = weights.map(|weights| Mat::from_fn(rows, width, |i, j| weights[i] * panel[(i, j)]));
    let right = weighted.as_ref().map_or(panel, Mat::as_ref);
    let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    matmul(out, lower, Accum::Add, panel.transpose(), full, right, full, 1.0, Par::Seq);
}

/// Adds `P'V` to `out`. Both panels are laid out as for [`add_lower_gram`].
pub fn add_cross(values: &[f64], vectors: &[f64], stride: usize, rows: usize, out: &mut Mat<f64>) {
    tiled([values, vectors], None, stride, rows.next_multiple_of(8), false, out);
}

/// Inner products of four columns with several, as many as fill the registers.
#[pulp::with_simd(tiled = pulp::Arch::new())]
#[inline(always)]
fn tiled_with<'a, S: Simd>(
    simd: S,
    panels: [&'a [f64]; 2],
    weights: Option<&'a [f64]>,
    stride: usize,
    rows: usize,
    lower: bool,
    out: &'a mut Mat<f64>,
) {
    let tiles = Tiles { panels, weights: weights.unwrap_or_default(), stride, rows, lower };
    // Six are quicker, unless five cover the columns in as many tiles.
    match (weights.is_some(), S::F64_LANES == 8, out.ncols().div_ceil(6) < out.ncols().div_ceil(5)) {
        (true, false, _) => tiles.add::<S, 3, true>(simd, out),
        (true, true, false) => tiles.add::<S, 5, true>(simd, out),
        (true, true, true) => tiles.add::<S, 6, true>(simd, out),
        (false, false, _) => tiles.add::<S, 3, false>(simd, out),
        (false, true, false) => tiles.add::<S, 5, false>(simd, out),
        (false, true, true) => tiles.add::<S, 6, false>(simd, out),
    }
}

struct Tiles<'a> {
    panels: [&'a [f64]; 2],
    weights: &'a [f64],
    stride: usize,
    rows: usize,
    lower: bool,
}

impl Tiles<'_> {
    /// `N` columns from `first` on. Past the last it repeats that, and the result is dropped.
    #[inline(always)]
    fn columns<S: Simd, const N: usize>(&self, side: usize, first: usize, width: usize) -> [&[S::f64s]; N] {
        let mut columns: [&[S::f64s]; N] = [&[]; N];
        for (k, column) in columns.iter_mut().enumerate() {
            let values = &self.panels[side][(first + k).min(width - 1) * self.stride..][..self.rows];
            *column = &S::as_simd_f64s(values).0[..self.rows / S::F64_LANES];
        }
        columns
    }

    #[inline(always)]
    fn add<S: Simd, const N: usize, const WEIGHTED: bool>(&self, simd: S, out: &mut Mat<f64>) {
        for first in (0..out.ncols()).step_by(N) {
            if self.lower {
                self.tile::<S, N, N, WEIGHTED, true>(simd, first, first, out);
            }
            for top in (if self.lower { first + N } else { 0 }..out.nrows()).step_by(4) {
                self.tile::<S, 4, N, WEIGHTED, false>(simd, top, first, out);
            }
        }
    }

    /// `M` rows of `out` from `top` on, in `N` columns from `first` on. On the `DIAGONAL`, only a triangle.
    #[inline(always)]
    fn tile<S: Simd, const M: usize, const N: usize, const WEIGHTED: bool, const DIAGONAL: bool>(
        &self,
        simd: S,
        top: usize,
        first: usize,
        out: &mut Mat<f64>,
    ) {
        let (count, zero) = (self.rows / S::F64_LANES, simd.splat_f64s(0.0));
        let weights = &S::as_simd_f64s(self.weights).0[..if WEIGHTED { count } else { 0 }];
        let (left, right) =
            (self.columns::<S, M>(0, top, out.nrows()), self.columns::<S, N>(1, first, out.ncols()));
        let mut sums = [[zero; M]; N];
        for at in 0..count {
            let mut x = [zero; M];
            for i in 0..M {
                x[i] = left[i][at];
            }
            for k in 0..N {
                let y = if DIAGONAL { x[k] } else { right[k][at] };
                let y = if WEIGHTED { simd.mul_f64s(y, weights[at]) } else { y };
                for i in if DIAGONAL { k } else { 0 }..M {
                    sums[k][i] = simd.mul_add_e_f64s(x[i], y, sums[k][i]);
                }
            }
        }
        let mut totals = [[0.0; M]; N];
        for k in 0..N {
            for i in if DIAGONAL { k } else { 0 }..M {
                totals[k][i] = simd.reduce_sum_f64s(sums[k][i]);
            }
        }
        for (k, totals) in (first..out.ncols()).zip(totals) {
            out.col_as_slice_mut(k)[top..].iter_mut().zip(totals).for_each(|(out, total)| *out += total);
        }
    }
}
