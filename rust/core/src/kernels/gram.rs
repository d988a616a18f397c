//! Inner products of the columns of panels: `P'V`, and one triangle of `P'WP`.

use std::hint::black_box;

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, Par};
use pulp::Simd;

use super::strips::{Padded, groups, with_size};

/// From this width on, faer's packing repays its cost.
const FAER_WIDTH: usize = 160;

/// Adds `P' diag(weights) P` to the lower triangle of `out`, and may write above the diagonal too.
///
/// The weights are padded like the columns.
pub fn add_lower_gram(panel: Padded, weights: Option<&[f64]>, out: &mut Mat<f64>) {
    if panel.width() < FAER_WIDTH {
        return tiled([panel, panel], weights, true, out);
    }
    let panel = panel.view();
    let weighted =
        weights.map(|weights| Mat::from_fn(panel.nrows(), panel.ncols(), |i, j| weights[i] * panel[(i, j)]));
    let right = weighted.as_ref().map_or(panel, Mat::as_ref);
    let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    matmul(out, lower, Accum::Add, panel.transpose(), full, right, full, 1.0, Par::Seq);
}

/// Adds `P'V` to `out`.
pub fn add_cross(panel: Padded, vectors: Padded, out: &mut Mat<f64>) {
    tiled([panel, vectors], None, false, out);
}

/// Adds the inner products of two panels' columns, four with several at a time, as many as fill the registers.
#[pulp::with_simd(tiled = pulp::Arch::new())]
#[inline(always)]
pub fn tiled_with<'a, S: Simd>(
    simd: S,
    panels: [Padded<'a>; 2],
    weights: Option<&'a [f64]>,
    lower: bool,
    out: &'a mut Mat<f64>,
) {
    let tiles = Tiles { simd, panels, weights: weights.unwrap_or_default(), lower };
    if const { S::F64_LANES == 8 } {
        for group in groups(out.ncols(), 6) {
            with_size!(N = group.len(), [1, 2, 3, 4, 5, 6], tiles.fill::<N>(group.start, out));
        }
    } else {
        for group in groups(out.ncols(), 3) {
            with_size!(N = group.len(), [1, 2, 3], tiles.fill::<N>(group.start, out));
        }
    }
}

struct Tiles<'a, S> {
    simd: S,
    panels: [Padded<'a>; 2],
    weights: &'a [f64],
    lower: bool,
}

impl<S: Simd> Tiles<'_, S> {
    /// Adds to `N` columns of `out`.
    #[inline(always)]
    fn fill<const N: usize>(&self, first: usize, out: &mut Mat<f64>) {
        if self.weights.is_empty() {
            self.add::<N, false>(first, out)
        } else {
            self.add::<N, true>(first, out)
        }
    }

    #[inline(always)]
    fn add<const N: usize, const WEIGHTED: bool>(&self, first: usize, out: &mut Mat<f64>) {
        if self.lower {
            self.tile::<N, N, WEIGHTED, true>(first, first, out);
        }
        let top = if self.lower { first + N } else { 0 };
        for rows in groups(out.nrows() - top, 4) {
            with_size!(
                M = rows.len(),
                [1, 2, 3, 4],
                self.tile::<M, N, WEIGHTED, false>(top + rows.start, first, out)
            );
        }
    }

    #[inline(always)]
    fn columns<const N: usize>(&self, side: usize, first: usize, count: usize) -> [&[S::f64s]; N] {
        let mut columns: [&[S::f64s]; N] = [&[]; N];
        for (k, column) in columns.iter_mut().enumerate() {
            // Hidden, or the compiler would work out each address from the stride again, in the inner loop.
            *column = &black_box(S::as_simd_f64s(self.panels[side].column(first + k)).0)[..count];
        }
        columns
    }

    /// `M` rows of `out` from `top` on, in `N` columns from `first` on. On the `DIAGONAL`, only a triangle.
    #[inline(always)]
    fn tile<const M: usize, const N: usize, const WEIGHTED: bool, const DIAGONAL: bool>(
        &self,
        top: usize,
        first: usize,
        out: &mut Mat<f64>,
    ) {
        let (simd, count) = (self.simd, self.panels[0].rows().div_ceil(S::F64_LANES));
        let weights = &S::as_simd_f64s(self.weights).0[..if WEIGHTED { count } else { 0 }];
        let (left, right) = (self.columns::<M>(0, top, count), self.columns::<N>(1, first, count));
        let zero = simd.splat_f64s(0.0);
        let mut sums = [[zero; M]; N];
        for at in 0..count {
            let mut x = [zero; M];
            for i in 0..M {
                x[i] =
                    if WEIGHTED && !DIAGONAL { simd.mul_f64s(left[i][at], weights[at]) } else { left[i][at] };
            }
            for k in 0..N {
                let y = if DIAGONAL { x[k] } else { right[k][at] };
                let y = if WEIGHTED && DIAGONAL { simd.mul_f64s(y, weights[at]) } else { y };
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
        for (k, totals) in (first..).zip(totals) {
            out.col_as_slice_mut(k)[top..][..M].iter_mut().zip(totals).for_each(|(out, total)| *out += total);
        }
    }
}
