//! Moments and ranges of the columns of a dense block, in one read.

use pulp::Simd;

use super::lines::Lines;
use super::{Element, load, prefetch};
use crate::moments::Sums;

/// Running sums of one column, or of one column in each lane.
#[derive(Clone, Copy)]
struct Running<V> {
    first: V,
    second: V,
    cross: V,
    lowest: V,
    highest: V,
}

#[inline(always)]
fn add<S: Simd>(
    simd: S,
    sums: &mut Running<S::f64s>,
    x: S::f64s,
    pivot: S::f64s,
    weight: S::f64s,
    target: S::f64s,
) {
    let centred = simd.sub_f64s(x, pivot);
    let weighted = simd.mul_f64s(centred, weight);
    sums.first = simd.add_f64s(sums.first, weighted);
    sums.second = simd.mul_add_e_f64s(weighted, centred, sums.second);
    sums.cross = simd.mul_add_e_f64s(weighted, target, sums.cross);
    sums.lowest = simd.min_f64s(sums.lowest, x);
    sums.highest = simd.max_f64s(sums.highest, x);
}

/// A block of rows with their weights, and the vector whose products with the columns are wanted.
pub struct Summary<'a, T, L, const BY_COLUMN: bool> {
    pub lines: L,
    pub pivot: &'a [f64],
    pub weights: &'a [f64],
    pub target: &'a [f64],
    pub sums: &'a mut Sums,
    pub element: std::marker::PhantomData<T>,
}

impl<'a, T: Element, L: Lines<'a, T>, const BY_COLUMN: bool> Summary<'a, T, L, BY_COLUMN> {
    pub fn run(lines: L, pivot: &'a [f64], weights: &'a [f64], target: &'a [f64], sums: &'a mut Sums) {
        assert_eq!(weights.len(), target.len());
        assert_eq!(pivot.len(), sums.first.len());
        pulp::Arch::new().dispatch(Self {
            lines,
            pivot,
            weights,
            target,
            sums,
            element: std::marker::PhantomData,
        });
    }

    #[inline(always)]
    fn column<S: Simd>(&mut self, simd: S, column: usize) {
        let (rows, lanes) = (self.weights.len(), S::F64_LANES);
        let (line, upcoming) = (&self.lines.line(column)[..rows], self.lines.upcoming(column));
        let (zero, pivot) = (simd.splat_f64s(0.0), simd.splat_f64s(self.pivot[column]));
        let mut halves =
            [Running { first: zero, second: zero, cross: zero, lowest: pivot, highest: pivot }; 2];
        let whole = rows - rows % (2 * lanes);
        for start in (0..whole).step_by(2 * lanes) {
            prefetch(upcoming.wrapping_add(start));
            for (half, sums) in halves.iter_mut().enumerate() {
                let at = start + half * lanes;
                // SAFETY: the three slices have `rows` elements, and `at + lanes <= whole`.
                unsafe {
                    add(
                        simd,
                        sums,
                        load(simd, line, at),
                        pivot,
                        load(simd, self.weights, at),
                        load(simd, self.target, at),
                    )
                };
            }
        }
        let ([a, b], sums) = (halves, &mut *self.sums);
        sums.first[column] += simd.reduce_sum_f64s(simd.add_f64s(a.first, b.first));
        sums.second[column] += simd.reduce_sum_f64s(simd.add_f64s(a.second, b.second));
        sums.cross[column] += simd.reduce_sum_f64s(simd.add_f64s(a.cross, b.cross));
        sums.widen(column, simd.reduce_min_f64s(simd.min_f64s(a.lowest, b.lowest)));
        sums.widen(column, simd.reduce_max_f64s(simd.max_f64s(a.highest, b.highest)));
        for (row, x) in line.iter().enumerate().skip(whole) {
            sums.add(column, (*x).into(), self.pivot[column], self.weights[row], self.target[row]);
        }
    }

    #[inline(always)]
    fn rows<S: Simd, const N: usize>(&mut self, simd: S, first: usize) {
        let width = self.pivot.len();
        let zero = simd.splat_f64s(0.0);
        let mut batch = [(&[] as &[T], std::ptr::null(), zero, zero); N];
        for (k, slot) in batch.iter_mut().enumerate() {
            let row = first + k;
            *slot = (
                &self.lines.line(row)[..width],
                self.lines.upcoming(row),
                simd.splat_f64s(self.weights[row]),
                simd.splat_f64s(self.target[row]),
            );
        }
        let sums = &mut *self.sums;
        let count = width / S::F64_LANES;
        let first_sums = &mut S::as_mut_simd_f64s(&mut sums.first).0[..count];
        let second = &mut S::as_mut_simd_f64s(&mut sums.second).0[..count];
        let cross = &mut S::as_mut_simd_f64s(&mut sums.cross).0[..count];
        let lowest = &mut S::as_mut_simd_f64s(&mut sums.lowest).0[..count];
        let highest = &mut S::as_mut_simd_f64s(&mut sums.highest).0[..count];
        for (i, pivot) in S::as_simd_f64s(self.pivot).0[..count].iter().enumerate() {
            let at = i * S::F64_LANES;
            let mut running = Running {
                first: first_sums[i],
                second: second[i],
                cross: cross[i],
                lowest: lowest[i],
                highest: highest[i],
            };
            for (line, upcoming, weight, target) in batch {
                if i % 2 == 0 {
                    prefetch(upcoming.wrapping_add(at));
                }
                // SAFETY: the line has `width` elements, and `count` registers fit in it.
                add(simd, &mut running, unsafe { load(simd, line, at) }, *pivot, weight, target);
            }
            (first_sums[i], second[i], cross[i]) = (running.first, running.second, running.cross);
            (lowest[i], highest[i]) = (running.lowest, running.highest);
        }
        for column in count * S::F64_LANES..width {
            for (k, (line, ..)) in batch.iter().enumerate() {
                sums.add(
                    column,
                    line[column].into(),
                    self.pivot[column],
                    self.weights[first + k],
                    self.target[first + k],
                );
            }
        }
    }
}

impl<'a, T: Element, L: Lines<'a, T>, const BY_COLUMN: bool> pulp::WithSimd for Summary<'a, T, L, BY_COLUMN> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        if BY_COLUMN {
            for column in 0..self.pivot.len() {
                self.column(simd, column);
            }
            return;
        }
        let rows = self.weights.len();
        for first in (0..rows - rows % 4).step_by(4) {
            self.rows::<S, 4>(simd, first);
        }
        for first in rows - rows % 4..rows {
            self.rows::<S, 1>(simd, first);
        }
    }
}
