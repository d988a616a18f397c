//! Inner loops. Each picks its instruction set at run time.

pub mod combinations;
pub mod elementary;
pub mod forms;
pub mod gram;
pub mod lines;
pub mod strips;
pub mod summary;
pub mod turn;

use pulp::Simd;

/// A type in which a matrix may be stored. All arithmetic is in `f64`.
pub trait Element: Copy + Into<f64> + Send + Sync + 'static {}
impl Element for f64 {}
impl Element for f32 {}

/// The register of `values` that starts at `at`.
///
/// # Safety
/// `at + S::F64_LANES` must not exceed the length of `values`.
#[inline(always)]
unsafe fn load<S: Simd, T: Element>(simd: S, values: &[T], at: usize) -> S::f64s {
    debug_assert!(at + S::F64_LANES <= values.len());
    let mut register = [simd.splat_f64s(0.0)];
    let lanes: &mut [f64] = bytemuck::cast_slice_mut(&mut register);
    for (lane, slot) in lanes.iter_mut().enumerate() {
        *slot = unsafe { *values.get_unchecked(at + lane) }.into();
    }
    register[0]
}

#[inline(always)]
fn last_lanes<V: bytemuck::Pod>(register: &mut V, count: usize) -> &mut [f64] {
    let lanes: &mut [f64] = bytemuck::cast_slice_mut(std::slice::from_mut(register));
    let first = lanes.len() - count;
    &mut lanes[first..]
}

/// Asks for the cache line that holds `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Asks for as many values as these that follow them. With many vectors, the hardware cannot foresee that.
#[inline(always)]
pub fn prefetch_next<T>(values: &[T]) {
    (0..values.len())
        .step_by(64 / size_of::<T>())
        .for_each(|at| prefetch(values.as_ptr().wrapping_add(at + values.len())));
}

/// The inner product of two slices of equal length.
pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    assert_eq!(left.len(), right.len());
    dot_dispatch(left, right)
}

#[pulp::with_simd(dot_dispatch = pulp::Arch::new())]
#[inline(always)]
pub fn dot_with<'a, S: Simd>(simd: S, left: &'a [f64], right: &'a [f64]) -> f64 {
    let (left, left_tail) = S::as_simd_f64s(left);
    let (right, right_tail) = S::as_simd_f64s(right);
    let (left, left_rest) = left.as_chunks::<4>();
    let (right, right_rest) = right.as_chunks::<4>();
    let mut sums = [simd.splat_f64s(0.0); 4];
    for (a, b) in left.iter().zip(right) {
        for i in 0..4 {
            sums[i] = simd.mul_add_e_f64s(a[i], b[i], sums[i]);
        }
    }
    let mut sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    for (a, b) in left_rest.iter().zip(right_rest) {
        sum = simd.mul_add_e_f64s(*a, *b, sum);
    }
    let tail: f64 = left_tail.iter().zip(right_tail).map(|(a, b)| a * b).sum();
    simd.reduce_sum_f64s(sum) + tail
}

/// `out += factor * values`.
#[pulp::with_simd(add_scaled = pulp::Arch::new())]
#[inline(always)]
pub fn add_scaled_with<'a, S: Simd>(simd: S, out: &'a mut [f64], factor: f64, values: &'a [f64]) {
    // Whole registers and then single values: the compiler's own loop takes long to start on a short slice.
    let count = out.len().min(values.len());
    let ((out, out_tail), (values, tail)) =
        (S::as_mut_simd_f64s(&mut out[..count]), S::as_simd_f64s(&values[..count]));
    for (out, value) in out.iter_mut().zip(values) {
        *out = simd.mul_add_e_f64s(simd.splat_f64s(factor), *value, *out);
    }
    for (out, value) in out_tail.iter_mut().zip(tail).take(S::F64_LANES - 1) {
        *out = elementary::mul_add::<S>(factor, *value, *out);
    }
}

/// The sum of a slice.
#[pulp::with_simd(sum = pulp::Arch::new())]
#[inline(always)]
pub fn sum_with<S: Simd>(simd: S, values: &[f64]) -> f64 {
    let (head, tail) = S::as_simd_f64s(values);
    let (pairs, rest) = head.as_chunks::<2>();
    let mut sums = [rest.first().copied().unwrap_or(simd.splat_f64s(0.0)), simd.splat_f64s(0.0)];
    for pair in pairs {
        sums = [simd.add_f64s(sums[0], pair[0]), simd.add_f64s(sums[1], pair[1])];
    }
    simd.reduce_sum_f64s(simd.add_f64s(sums[0], sums[1])) + tail.iter().sum::<f64>()
}

/// The places of the bits that are set, ascending.
#[inline(always)]
pub fn bits(set: u64) -> impl Iterator<Item = usize> {
    let rest = |set: &u64| Some(set & set.wrapping_sub(1));
    std::iter::successors(Some(set), rest)
        .take_while(|&set| set != 0)
        .map(|set| set.trailing_zeros() as usize)
}

/// Hands `write` what `read` gives for each of `0..count`.
///
/// Four are read before any is written: a processor may hold back reads until it knows where a write goes.
#[inline(always)]
pub fn in_fours<T>(count: usize, mut read: impl FnMut(usize) -> T, mut write: impl FnMut(T)) {
    for k in (0..count / 4).map(|four| 4 * four) {
        let (a, b, c, d) = (read(k), read(k + 1), read(k + 2), read(k + 3));
        write(a);
        write(b);
        write(c);
        write(d);
    }
    for k in count - count % 4..count {
        write(read(k));
    }
}

/// Adds each `term(k)`, a place and a value, to `out`.
#[inline(always)]
pub fn scatter(out: &mut [f64], count: usize, term: impl FnMut(usize) -> (usize, f64)) {
    in_fours(count, term, |(place, value)| out[place] += value);
}

/// Runs `body`, whose plain loops the compiler may then vectorise for this processor.
///
/// Mark the closure `#[inline(always)]`, or it is compiled apart, for the oldest processors.
#[inline(always)]
pub fn vectorized<R>(body: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(body)
}

/// NaN is passed over.
pub fn largest_magnitude(values: &[f64]) -> f64 {
    let larger = |largest: f64, value: &f64| if value.abs() > largest { value.abs() } else { largest };
    let (eights, rest) = values.as_chunks::<8>();
    let lanes = eights.iter().fold([0.0; 8], |lanes, own| std::array::from_fn(|k| larger(lanes[k], &own[k])));
    lanes.iter().chain(rest).fold(0.0, larger)
}
