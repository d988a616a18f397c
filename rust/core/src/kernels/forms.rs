//! The diagonal of `P A P'` for a panel stored by columns and a symmetric `A`.

use std::ops::Range;

use faer::Mat;
use pulp::Simd;

use super::strips::{GROUP, OnStrips, Padded, Strip, groups, with_size};

/// Sets `out` to each row's quadratic form, from the lower triangle of `form`.
#[pulp::with_simd(quadratic_forms = pulp::Arch::new())]
#[inline(always)]
pub fn quadratic_forms_with<'a, S: Simd>(simd: S, panel: Padded<'a>, form: &'a Mat<f64>, out: &'a mut [f64]) {
    let below = (0..panel.width()).map(|j| &form.col_as_slice(j)[j..panel.width()]).collect();
    panel.by_strips(simd, &mut Forms { below, groups: groups(panel.width(), GROUP).collect(), out });
}

struct Forms<'a> {
    /// Each column of the form, from its diagonal down.
    below: Vec<&'a [f64]>,
    groups: Vec<Range<usize>>,
    out: &'a mut [f64],
}

impl Forms<'_> {
    /// Adds half of the terms of `N` columns with themselves and with all later ones.
    #[inline(always)]
    fn add<S: Simd, const R: usize, const N: usize>(
        &self,
        strip: Strip<S, R>,
        first: usize,
        half: &mut [S::f64s; R],
    ) {
        let (below, later) = (&self.below[first..][..N], self.below.len() - first - N);
        let (mut sums, mut weights): (_, [&[f64]; N]) = ([strip.zeros(); N], [&[]; N]);
        for k in 0..N {
            weights[k] = &below[k][N - k..][..later];
        }
        // Written out, since the compiler would keep the sums in memory for a loop.
        triangle::<S, R, N, 0>(strip, first, below, &mut sums);
        triangle::<S, R, N, 1>(strip, first, below, &mut sums);
        triangle::<S, R, N, 2>(strip, first, below, &mut sums);
        triangle::<S, R, N, 3>(strip, first, below, &mut sums);
        triangle::<S, R, N, 4>(strip, first, below, &mut sums);
        triangle::<S, R, N, 5>(strip, first, below, &mut sums);
        for i in 0..later {
            let x = strip.column(first + N + i);
            for (sum, weights) in sums.iter_mut().zip(weights) {
                strip.add_scaled(sum, weights[i], x);
            }
        }
        for (k, sum) in sums.into_iter().enumerate() {
            strip.add_products(half, strip.column(first + k), sum);
        }
    }
}

/// Adds column `I` of a group to its own sum and to those before it.
#[inline(always)]
fn triangle<S: Simd, const R: usize, const N: usize, const I: usize>(
    strip: Strip<S, R>,
    first: usize,
    below: &[&[f64]],
    sums: &mut [[S::f64s; R]; N],
) {
    if I < N {
        let x = strip.column(first + I);
        for k in 0..I + 1 {
            strip.add_scaled(&mut sums[k], below[k][I - k] * if k == I { 0.5 } else { 1.0 }, x);
        }
    }
}

impl OnStrips for Forms<'_> {
    #[inline(always)]
    fn strip<S: Simd, const R: usize>(&mut self, strip: Strip<S, R>) {
        let mut total = strip.zeros();
        for group in &self.groups {
            with_size!(
                N = group.len(),
                [1, 2, 3, 4, 5, 6],
                self.add::<S, R, N>(strip, group.start, &mut total)
            );
        }
        total.iter_mut().for_each(|half| *half = strip.simd.add_f64s(*half, *half));
        let total: &[f64] = bytemuck::cast_slice(&total);
        match self.out.get_mut(strip.rows()) {
            Some(out) => out.copy_from_slice(total),
            None => self.out.iter_mut().skip(strip.rows().start).zip(total).for_each(|(out, x)| *out = *x),
        }
    }
}
