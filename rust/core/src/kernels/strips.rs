//! What the matrix kernels share: a panel read a few registers of rows at a time, and its columns in groups.

use std::ops::Range;

use faer::MatRef;
use pulp::Simd;

/// So many columns by the registers of a strip fill the processor's registers with sums.
pub const GROUP: usize = 6;

/// A panel's rows come in multiples of this, filled up with zeros.
pub const PADDING: usize = 32;

/// Columns that lie `stride` apart.
#[derive(Clone, Copy)]
pub struct Padded<'a> {
    values: &'a [f64],
    stride: usize,
    rows: usize,
    width: usize,
}

impl<'a> Padded<'a> {
    pub fn new(values: &'a [f64], stride: usize, rows: usize, width: usize) -> Self {
        assert!(rows.next_multiple_of(PADDING) <= stride && stride * width <= values.len());
        Self { values, stride, rows, width }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn stride(&self) -> usize {
        self.stride
    }

    pub fn view(&self) -> MatRef<'a, f64> {
        MatRef::from_column_major_slice_with_stride(self.values, self.rows, self.width, self.stride)
    }

    /// With its padding.
    #[inline(always)]
    pub fn column(&self, column: usize) -> &'a [f64] {
        &self.values[column * self.stride..][..self.stride]
    }

    /// Hands `kernel` all rows, in strips that are as deep as the processor's registers allow.
    #[inline(always)]
    pub fn by_strips<S: Simd>(self, simd: S, kernel: &mut impl OnStrips) {
        if const { S::F64_LANES == 8 } {
            for first in (0..self.rows).step_by(4 * S::F64_LANES) {
                kernel.strip::<S, 4>(Strip::new(simd, self, first));
            }
        } else {
            for first in (0..self.rows).step_by(2 * S::F64_LANES) {
                kernel.strip::<S, 2>(Strip::new(simd, self, first));
            }
        }
    }
}

pub trait OnStrips {
    fn strip<S: Simd, const R: usize>(&mut self, strip: Strip<S, R>);
}

/// `R` registers of rows, from row `first` on.
#[derive(Clone, Copy)]
pub struct Strip<'a, S, const R: usize> {
    pub simd: S,
    panel: Padded<'a>,
    first: usize,
}

impl<'a, S: Simd, const R: usize> Strip<'a, S, R> {
    #[inline(always)]
    fn new(simd: S, panel: Padded<'a>, first: usize) -> Self {
        assert!(first + R * S::F64_LANES <= panel.stride);
        Self { simd, panel, first }
    }

    #[inline(always)]
    pub fn rows(&self) -> Range<usize> {
        self.first..self.first + R * S::F64_LANES
    }

    #[inline(always)]
    pub fn column(&self, column: usize) -> [S::f64s; R] {
        assert!(column < self.panel.width);
        let start = self.panel.values.as_ptr().wrapping_add(column * self.panel.stride + self.first);
        // SAFETY: the column lies within the values, and the strip within a column. Any bits are a register.
        unsafe { start.cast::<[S::f64s; R]>().read_unaligned() }
    }

    #[inline(always)]
    pub fn zeros(&self) -> [S::f64s; R] {
        [self.simd.splat_f64s(0.0); R]
    }

    /// `sums += weight * values`.
    #[inline(always)]
    pub fn add_scaled(&self, sums: &mut [S::f64s; R], weight: f64, values: [S::f64s; R]) {
        self.add_products(sums, [self.simd.splat_f64s(weight); R], values);
    }

    #[inline(always)]
    pub fn add_products(&self, sums: &mut [S::f64s; R], left: [S::f64s; R], right: [S::f64s; R]) {
        for r in 0..R {
            sums[r] = self.simd.mul_add_e_f64s(left[r], right[r], sums[r]);
        }
    }
}

/// `0..count` in runs of nearly equal length, of at most `most`.
pub fn groups(count: usize, most: usize) -> impl Iterator<Item = Range<usize>> {
    let number = count.div_ceil(most).max(1);
    let (size, longer) = (count / number, count % number);
    let start = move |k: usize| k * size + k.min(longer);
    (0..number.min(count)).map(move |k| start(k)..start(k + 1))
}

/// Evaluates `$body` with the constant `$size` set to `$count`, which must be among `$choice`.
macro_rules! with_size {
    ($size:ident = $count:expr, [$($choice:literal),*], $body:expr) => {
        match $count {
            $($choice => {
                const $size: usize = $choice;
                $body
            })*
            _ => unreachable!("no group has this size"),
        }
    };
}

pub(super) use with_size;
