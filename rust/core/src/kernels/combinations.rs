//! Many linear combinations of the columns of a panel, a group at a time.

use std::ops::Range;

use pulp::Simd;

use super::strips::{GROUP, OnStrips, Padded, Strip, groups, with_size};

pub struct Combinations {
    groups: Vec<Group>,
    /// For each column, its weight in each combination.
    by_column: Vec<f64>,
    count: usize,
}

struct Group {
    members: Range<usize>,
    /// The columns that any member uses, and their weights.
    terms: Vec<(usize, [f64; GROUP])>,
}

impl Combinations {
    /// From each combination's weights for all columns.
    pub fn new(weights: &[Vec<f64>]) -> Self {
        let columns = 0..weights.first().map_or(0, Vec::len);
        let group = |members: Range<usize>| {
            let own = &weights[members.clone()];
            let of_column = |j: usize| (j, std::array::from_fn(|k| own.get(k).map_or(0.0, |own| own[j])));
            let terms = columns.clone().map(of_column).filter(|(_, weights)| *weights != [0.0; GROUP]);
            Group { members, terms: terms.collect() }
        };
        Self {
            groups: groups(weights.len(), GROUP).map(group).collect(),
            by_column: columns.flat_map(|j| weights.iter().map(move |own| own[j])).collect(),
            count: weights.len(),
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    pub fn weights_of(&self, column: usize) -> &[f64] {
        &self.by_column[column * self.count..][..self.count]
    }
}

/// For each combination `c`, adds the sums of `weight c²` and of its square. The weights are padded too.
#[pulp::with_simd(add_powers = pulp::Arch::new())]
#[inline(always)]
pub fn add_powers_with<'a, S: Simd>(
    simd: S,
    combinations: &'a Combinations,
    panel: Padded<'a>,
    weights: &'a [f64],
    sums: [&'a mut [f64]; 2],
) {
    let sink = Powers { weights, sums: vec![Lanes::default(); combinations.count] };
    let mut combine = Combine { combinations, sink };
    panel.by_strips(simd, &mut combine);
    for (power, out) in sums.into_iter().enumerate() {
        for (out, own) in out.iter_mut().zip(&combine.sink.sums) {
            *out += simd.reduce_sum_f64s(S::as_simd_f64s(&own.0[power]).0[0]);
        }
    }
}

/// The columns of `out` lie as far apart as the panel's.
#[pulp::with_simd(write = pulp::Arch::new())]
#[inline(always)]
pub fn write_with<'a, S: Simd>(
    simd: S,
    combinations: &'a Combinations,
    panel: Padded<'a>,
    out: &'a mut [f64],
) {
    panel.by_strips(simd, &mut Combine { combinations, sink: Written { out, stride: panel.stride() } });
}

/// What becomes of each combination's values in a strip.
trait Sink {
    fn take<S: Simd, const R: usize>(&mut self, strip: Strip<S, R>, member: usize, values: [S::f64s; R]);
}

struct Written<'a> {
    out: &'a mut [f64],
    stride: usize,
}

impl Sink for Written<'_> {
    #[inline(always)]
    fn take<S: Simd, const R: usize>(&mut self, strip: Strip<S, R>, member: usize, values: [S::f64s; R]) {
        let out = &mut self.out[member * self.stride + strip.rows().start..][..R * S::F64_LANES];
        out.copy_from_slice(bytemuck::cast_slice(&values));
    }
}

/// Room for two registers of any processor.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Lanes([[f64; 8]; 2]);

struct Powers<'a> {
    weights: &'a [f64],
    sums: Vec<Lanes>,
}

impl Sink for Powers<'_> {
    #[inline(always)]
    fn take<S: Simd, const R: usize>(&mut self, strip: Strip<S, R>, member: usize, values: [S::f64s; R]) {
        let (simd, weights) = (strip.simd, &self.weights[strip.rows().start..][..R * S::F64_LANES]);
        let [first, second] = &mut self.sums[member].0;
        let (first, second) = (&mut S::as_mut_simd_f64s(first).0[0], &mut S::as_mut_simd_f64s(second).0[0]);
        let mut sums = (*first, *second);
        for (value, weight) in values.into_iter().zip(S::as_simd_f64s(weights).0) {
            let term = simd.mul_f64s(simd.mul_f64s(value, value), *weight);
            sums = (simd.add_f64s(sums.0, term), simd.mul_add_e_f64s(term, term, sums.1));
        }
        (*first, *second) = sums;
    }
}

struct Combine<'a, T> {
    combinations: &'a Combinations,
    sink: T,
}

impl<T: Sink> Combine<'_, T> {
    #[inline(always)]
    fn group<S: Simd, const R: usize, const N: usize>(&mut self, strip: Strip<S, R>, group: &Group) {
        let mut sums = [strip.zeros(); N];
        for (column, weights) in &group.terms {
            let x = strip.column(*column);
            for (sum, &weight) in sums.iter_mut().zip(weights) {
                strip.add_scaled(sum, weight, x);
            }
        }
        for (k, sum) in sums.into_iter().enumerate() {
            self.sink.take(strip, group.members.start + k, sum);
        }
    }
}

impl<T: Sink> OnStrips for Combine<'_, T> {
    #[inline(always)]
    fn strip<S: Simd, const R: usize>(&mut self, strip: Strip<S, R>) {
        for group in &self.combinations.groups {
            with_size!(N = group.members.len(), [1, 2, 3, 4, 5, 6], self.group::<S, R, N>(strip, group));
        }
    }
}
