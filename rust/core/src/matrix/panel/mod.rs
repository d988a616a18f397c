//! A cache-sized copy of some rows and columns, for the products that cost more than a read.

mod entries;
mod gram;
mod products;
mod sparse_rows;

use std::cell::Cell;

use faer::{Mat, MatRef};

pub use gram::Gram;
pub use sparse_rows::SparseRows;

use crate::kernels::combinations::{self, Combinations};
use crate::kernels::gram::add_cross;
use crate::kernels::strips::PADDING;
use crate::kernels::vectorized;

/// Rows of `[1, X]`, each times a factor. The buffers are reused from block to block.
///
/// A dense panel holds every column in full. A sparse one holds only some so, and entries for the others.
#[derive(Default)]
pub struct Panel {
    rows: usize,
    /// The full columns lie one after another from `start`, `stride` apart and padded with zeros.
    width: usize,
    values: Vec<f64>,
    start: usize,
    stride: usize,
    /// If it is sparse: the place of each full column among all, ascending.
    places: Vec<usize>,
    /// In order of rows, and within a row of columns.
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
struct Entry {
    row: u32,
    column: u32,
    value: f64,
}

/// A Gram matrix of more columns lies beyond the cache.
const CACHED_WIDTH: usize = 700;

/// On small data, a fresh buffer for each pass would cost as much as filling it.
const MOST_SPARE_VALUES: usize = 1 << 18;

thread_local! {
    static SPARE: Cell<Vec<f64>> = const { Cell::new(Vec::new()) };
}

impl Drop for Panel {
    fn drop(&mut self) {
        if (1..=MOST_SPARE_VALUES).contains(&self.values.len()) {
            SPARE.set(std::mem::take(&mut self.values));
        }
    }
}

impl Panel {
    /// Rows for a panel of this width to stay in the second-level cache.
    pub fn best_rows(width: usize) -> usize {
        if width <= 48 { 512 } else { 256 }
    }

    fn reshape(&mut self, rows: usize, width: usize) -> (&mut [f64], usize) {
        (self.rows, self.width) = (rows, width);
        self.places.clear();
        self.entries.clear();
        // An odd number of cache lines keeps the columns from evicting each other.
        self.stride = self.rows.next_multiple_of(PADDING) + 8;
        let size = self.stride * self.width;
        if self.values.len() < size + 8 {
            self.values = SPARE.take();
            self.values.resize(self.values.len().max(size + 8), 0.0);
            self.start = self.values.as_ptr().align_offset(64).min(8);
        }
        let values = &mut self.values[self.start..][..size];
        values.chunks_exact_mut(self.stride).for_each(|column| column[self.rows..].fill(0.0));
        (values, self.stride)
    }

    /// Writes the first column, and returns the space for the others with its stride.
    pub(super) fn reset_dense(&mut self, first_column: &[f64], others: usize) -> (&mut [f64], usize) {
        let (values, stride) = self.reshape(first_column.len(), others + 1);
        values[..first_column.len()].copy_from_slice(first_column);
        (&mut values[stride..], stride)
    }

    /// Becomes the ones and the columns at `places` of a dense panel, each row times its `scale`.
    pub fn copy_columns(&mut self, source: &Panel, places: &[usize], scale: &[f64]) {
        let (values, stride) = self.reset_dense(scale, places.len());
        vectorized(
            #[inline(always)]
            || {
                for (out, &place) in values.chunks_exact_mut(stride).zip(places) {
                    for ((out, x), scale) in out.iter_mut().zip(source.column(place)).zip(scale) {
                        *out = x * scale;
                    }
                }
            },
        );
    }

    /// Becomes the `rows` that lie one after another, each times its `scale`, without a column of ones.
    pub fn set_rows(&mut self, rows: &[f64], scale: &[f64]) {
        let width = rows.len() / scale.len();
        let (values, stride) = self.reshape(scale.len(), width);
        for (j, column) in values.chunks_exact_mut(stride).enumerate() {
            for ((out, row), scale) in column.iter_mut().zip(rows.chunks_exact(width)).zip(scale) {
                *out = row[j] * scale;
            }
        }
    }

    /// Becomes these combinations of the columns of a dense panel.
    pub fn set_combinations(&mut self, source: &Panel, combinations: &Combinations) {
        let (values, stride) = self.reshape(source.rows, combinations.count());
        combinations::write(combinations, source.full(), values);
        // An infinite weight would have spoilt the padding.
        values.chunks_exact_mut(stride).for_each(|column| column[source.rows..].fill(0.0));
    }

    /// `out += P'V` for dense panels, with as many columns of `V` as `out` has.
    pub fn add_cross_each(&self, vectors: &Panel, out: &mut Mat<f64>) {
        add_cross(self.full(), vectors.full(), out);
    }

    /// Makes a dense panel sparse: its columns after the ones go to these places among the others.
    pub(super) fn spread(&mut self, places: &[usize]) {
        self.places.extend(std::iter::once(0).chain(places.iter().map(|place| place + 1)));
    }

    #[inline(always)]
    pub(super) fn push(&mut self, row: usize, column: usize, value: f64) {
        self.entries.push(Entry { row: row as u32, column: column as u32, value });
    }

    /// As `push`, for each row, column and value.
    #[inline(always)]
    pub(super) fn extend(&mut self, entries: impl Iterator<Item = (u32, u32, f64)>) {
        self.entries.extend(entries.map(|(row, column, value)| Entry { row, column, value }));
    }

    /// Column `k` of a dense panel.
    pub fn column(&self, k: usize) -> &[f64] {
        &self.values[self.start + k * self.stride..][..self.rows]
    }

    pub fn column_mut(&mut self, k: usize) -> &mut [f64] {
        &mut self.values[self.start + k * self.stride..][..self.rows]
    }

    /// A dense panel as a matrix.
    pub fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice_with_stride(
            &self.values[self.start..],
            self.rows,
            self.width,
            self.stride,
        )
    }
}
