//! Matrix-vector products over the contiguous lines (rows or columns) of a dense matrix.
//!
//! The matrix is centred as it is read. With `BY_LINE`, `shift` holds one value for each line, as
//! for columns; without, one for each position in a line, as for rows.

use pulp::Simd;

use super::{Element, last_lanes, load, prefetch};

/// Equally long slices of a matrix.
pub trait Lines<'a, T: 'a>: Copy {
    fn line(&self, index: usize) -> &'a [T];

    /// Where the values start that are read a little after line `index` of `count`. Only a hint.
    #[inline(always)]
    fn upcoming(&self, index: usize, count: usize) -> *const T {
        self.line((index + 1).min(count - 1)).as_ptr()
    }
}

/// Lines read at once. They lie far apart, so that the processor prefetches each as a stream of its
/// own: for short rows, that doubles the bandwidth.
pub(super) const BATCH: usize = 4;

/// The next of larger tiles would push this one out of the cache.
const MOST_TILE_BYTES: usize = 512 * 1024;

struct Batch<'a, T, const N: usize> {
    lines: [&'a [T]; N],
    upcoming: [*const T; N],
    spacing: usize,
    shifts: [f64; N],
}

impl<'a, T: Element, const N: usize> Batch<'a, T, N> {
    #[inline(always)]
    fn new<const DOTS: bool, const BY_LINE: bool>(
        source: impl Lines<'a, T>,
        (first, spacing, count): (usize, usize, usize),
        length: usize,
        shift: &[f64],
    ) -> Self {
        assert!(BY_LINE || shift.len() == length);
        let mut batch = Self { lines: [&[]; N], upcoming: [std::ptr::null(); N], spacing, shifts: [0.0; N] };
        for k in 0..N {
            batch.lines[k] = &source.line(first + k * spacing)[..length];
            batch.upcoming[k] = match (BY_LINE && DOTS, size_of::<T>() * length * count <= MOST_TILE_BYTES) {
                (false, _) => source.upcoming(first + k * spacing, count),
                (true, true) => batch.lines[k].as_ptr_range().end,
                (true, false) => batch.lines[k].as_ptr(),
            };
            if BY_LINE {
                batch.shifts[k] = shift[first + k * spacing];
            }
        }
        batch
    }

    /// The centred register of line `k` at `at`, squared if `SQUARE`.
    ///
    /// # Safety
    /// The register must lie within the length given to `new`, as must `shift` be the same.
    #[inline(always)]
    unsafe fn register<S: Simd, const BY_LINE: bool, const SQUARE: bool>(
        &self,
        simd: S,
        k: usize,
        at: usize,
        shift: &[f64],
    ) -> S::f64s {
        let shift = if BY_LINE { simd.splat_f64s(self.shifts[k]) } else { unsafe { load(simd, shift, at) } };
        let centred = simd.sub_f64s(unsafe { load(simd, self.lines[k], at) }, shift);
        if SQUARE { simd.mul_f64s(centred, centred) } else { centred }
    }

    /// A pass takes two products of each tile, and memory would idle during the second. So each product
    /// fetches half of the lines. For columns, the first fetches the next columns, and the second the next tile.
    #[inline(always)]
    fn look_ahead<const DOTS: bool, const BY_LINE: bool, const SQUARE: bool>(&self, k: usize, at: usize) {
        let is_its_turn =
            if BY_LINE { !SQUARE && DOTS == (2 * k >= N) } else { (DOTS && !SQUARE) == (2 * k >= N) };
        if is_its_turn {
            prefetch(self.upcoming[k].wrapping_add(at));
        }
    }

    #[inline(always)]
    fn scalar<const BY_LINE: bool, const SQUARE: bool>(&self, k: usize, at: usize, shift: &[f64]) -> f64 {
        let centred = self.lines[k][at].into() - if BY_LINE { self.shifts[k] } else { shift[at] };
        if SQUARE { centred * centred } else { centred }
    }

    /// `vector` has the length of the lines.
    #[inline(always)]
    fn add_dots<S: Simd, const BY_LINE: bool, const SQUARE: bool>(
        &self,
        simd: S,
        shift: &[f64],
        vector: &[f64],
        at: usize,
        sums: &mut [S::f64s; N],
    ) {
        assert!(at + S::F64_LANES <= vector.len());
        for (k, sum) in sums.iter_mut().enumerate() {
            self.look_ahead::<true, BY_LINE, SQUARE>(k, at);
            // SAFETY: as asserted.
            *sum = unsafe {
                simd.mul_add_e_f64s(
                    self.register::<S, BY_LINE, SQUARE>(simd, k, at, shift),
                    load(simd, vector, at),
                    *sum,
                )
            };
        }
    }

    #[inline(always)]
    fn dots<S: Simd, const BY_LINE: bool, const SQUARE: bool>(
        &self,
        simd: S,
        shift: &[f64],
        vector: &[f64],
        tail: Option<S::f64s>,
        out: &mut [f64],
    ) {
        let lanes = S::F64_LANES;
        let mut sums = [[simd.splat_f64s(0.0); N]; 2];
        let mut at = 0;
        while at + 2 * lanes <= vector.len() {
            self.add_dots::<S, BY_LINE, SQUARE>(simd, shift, vector, at, &mut sums[0]);
            self.add_dots::<S, BY_LINE, SQUARE>(simd, shift, vector, at + lanes, &mut sums[1]);
            at += 2 * lanes;
        }
        if at + lanes <= vector.len() {
            self.add_dots::<S, BY_LINE, SQUARE>(simd, shift, vector, at, &mut sums[0]);
            at += lanes;
        }
        if let Some(tail) = tail {
            for (k, sum) in sums[1].iter_mut().enumerate() {
                self.look_ahead::<true, BY_LINE, SQUARE>(k, at);
                // SAFETY: there is a tail only if the lines hold a whole register.
                let last =
                    unsafe { self.register::<S, BY_LINE, SQUARE>(simd, k, vector.len() - lanes, shift) };
                *sum = simd.mul_add_e_f64s(last, tail, *sum);
            }
            at = vector.len();
        }
        for k in 0..N {
            let mut sum = simd.reduce_sum_f64s(simd.add_f64s(sums[0][k], sums[1][k]));
            for (rest, value) in vector.iter().enumerate().skip(at) {
                sum += self.scalar::<BY_LINE, SQUARE>(k, rest, shift) * value;
            }
            out[k * self.spacing] += sum;
        }
    }

    #[inline(always)]
    fn combine<S: Simd, const BY_LINE: bool, const SQUARE: bool>(
        &self,
        simd: S,
        shift: &[f64],
        weights: &[f64],
        last: &mut Option<S::f64s>,
        out: &mut [f64],
    ) {
        let mut factors = [simd.splat_f64s(0.0); N];
        for k in 0..N {
            factors[k] = simd.splat_f64s(weights[k * self.spacing]);
        }
        let (head, tail) = S::as_mut_simd_f64s(out);
        for (index, out) in head.iter_mut().enumerate() {
            let at = index * S::F64_LANES;
            let mut sum = *out;
            for (k, factor) in factors.iter().enumerate() {
                self.look_ahead::<false, BY_LINE, SQUARE>(k, at);
                // SAFETY: `out` has the length of the lines, and this register lies within it.
                let centred = unsafe { self.register::<S, BY_LINE, SQUARE>(simd, k, at, shift) };
                sum = simd.mul_add_e_f64s(centred, *factor, sum);
            }
            *out = sum;
        }
        if let Some(sum) = last {
            let at = (head.len() - 1) * S::F64_LANES + tail.len();
            for (k, factor) in factors.iter().enumerate() {
                self.look_ahead::<false, BY_LINE, SQUARE>(k, head.len() * S::F64_LANES);
                // SAFETY: this is the lines' last register, and they hold a whole one.
                let centred = unsafe { self.register::<S, BY_LINE, SQUARE>(simd, k, at, shift) };
                *sum = simd.mul_add_e_f64s(centred, *factor, *sum);
            }
            return;
        }
        for (index, out) in tail.iter_mut().enumerate() {
            let at = head.len() * S::F64_LANES + index;
            for (k, weight) in weights.iter().step_by(self.spacing).take(N).enumerate() {
                *out += self.scalar::<BY_LINE, SQUARE>(k, at, shift) * weight;
            }
        }
    }
}

/// One of the two products of a set of lines with `input`, added to `out`.
///
/// With `DOTS`, `out[k] += line(k) · input`. Without, `out += Σ input[k] line(k)`.
pub struct Product<'a, T, L, const DOTS: bool, const BY_LINE: bool, const SQUARE: bool> {
    pub lines: L,
    pub shift: &'a [f64],
    pub input: &'a [f64],
    pub out: &'a mut [f64],
    pub element: std::marker::PhantomData<T>,
}

impl<'a, T: Element, L: Lines<'a, T>, const DOTS: bool, const BY_LINE: bool, const SQUARE: bool>
    Product<'a, T, L, DOTS, BY_LINE, SQUARE>
{
    pub fn run(lines: L, shift: &'a [f64], input: &'a [f64], out: &'a mut [f64]) {
        pulp::Arch::new().dispatch(Self { lines, shift, input, out, element: std::marker::PhantomData });
    }

    #[inline(always)]
    fn batch<S: Simd, const N: usize>(
        &mut self,
        simd: S,
        first: usize,
        spacing: usize,
        last: &mut Option<S::f64s>,
    ) {
        let (inputs, outputs) = (self.input.len(), self.out.len());
        let (count, length) = if DOTS { (outputs, inputs) } else { (inputs, outputs) };
        let batch =
            Batch::<T, N>::new::<DOTS, BY_LINE>(self.lines, (first, spacing, count), length, self.shift);
        if DOTS {
            batch.dots::<S, BY_LINE, SQUARE>(simd, self.shift, self.input, *last, &mut self.out[first..]);
        } else {
            batch.combine::<S, BY_LINE, SQUARE>(simd, self.shift, &self.input[first..], last, self.out);
        }
    }
}

impl<'a, T: Element, L: Lines<'a, T>, const DOTS: bool, const BY_LINE: bool, const SQUARE: bool>
    pulp::WithSimd for Product<'a, T, L, DOTS, BY_LINE, SQUARE>
{
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let (inputs, outputs) = (self.input.len(), self.out.len());
        let (count, length) = if DOTS { (outputs, inputs) } else { (inputs, outputs) };
        // The values after the last whole register are read as one that overlaps it. For dots, `last`
        // holds the input there, with zeros in the overlap. Otherwise it holds the sums there.
        let (spacing, extra) = (count / BATCH, length % S::F64_LANES);
        let mut last = (extra > 0 && length > extra).then(|| simd.splat_f64s(0.0));
        if let Some(last) = last.as_mut().filter(|_| DOTS) {
            last_lanes(last, extra).copy_from_slice(&self.input[length - extra..]);
        }
        for first in 0..spacing {
            self.batch::<S, BATCH>(simd, first, spacing, &mut last);
        }
        for first in spacing * BATCH..count {
            self.batch::<S, 1>(simd, first, 1, &mut last);
        }
        if let Some(mut last) = last.filter(|_| !DOTS) {
            self.out[length - extra..]
                .iter_mut()
                .zip(last_lanes(&mut last, extra))
                .for_each(|(out, sum)| *out += *sum);
        }
    }
}
