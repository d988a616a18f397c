//! A borrowed matrix in compressed sparse row form.

mod search;
mod summary;

use std::ops::Range;

use super::narrow::SHARE;
use super::{ABSENT, ColumnCopies, Columns, Matrix, NarrowCopy, Panel};
use crate::kernels::{Element, prefetch, scatter};
use crate::moments::Sums;
use crate::parallel::BLOCK;
use crate::{Error, Result};

/// Entries between a prefetch and its use.
const AHEAD: usize = 512;

/// The integer types in which SciPy stores positions.
pub trait SparseIndex: Copy + Sync {
    fn get(self) -> usize;
}

impl SparseIndex for i32 {
    #[inline(always)]
    fn get(self) -> usize {
        self as usize
    }
}

impl SparseIndex for i64 {
    #[inline(always)]
    fn get(self) -> usize {
        self as usize
    }
}

/// Within a row, columns must ascend without repeats.
pub struct Sparse<'a, T, I> {
    values: &'a [T],
    columns: &'a [I],
    row_starts: &'a [I],
    width: usize,
    copies: Option<&'a ColumnCopies>,
}

impl<'a, T: Element, I: SparseIndex> Sparse<'a, T, I> {
    pub fn new(values: &'a [T], columns: &'a [I], row_starts: &'a [I], width: usize) -> Result<Self> {
        let fits = row_starts.last().is_some_and(|end| end.get() <= values.len());
        if !fits || values.len() != columns.len() || width >= ABSENT as usize {
            return Err(Error::Invalid("the arrays of the sparse matrix do not fit together".into()));
        }
        Ok(Self { values, columns, row_starts, width, copies: None })
    }

    pub fn with_copies(self, copies: &'a ColumnCopies) -> Self {
        Self { copies: Some(copies), ..self }
    }

    #[inline(always)]
    fn row(&self, row: usize) -> (&[I], &[T]) {
        let stored = self.row_starts[row].get()..self.row_starts[row + 1].get();
        (&self.columns[stored.clone()], &self.values[stored])
    }

    #[inline(always)]
    fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let (columns, values) = self.row(row);
        columns.iter().zip(values).map(|(column, &x)| (column.get(), x.into()))
    }

    /// Whether the entries can be used as they are stored.
    fn is_plain(&self, columns: &Columns) -> bool {
        columns.len() == self.width && !columns.shifted
    }

    /// Adds `of(place, value)` to `out` for each entry of a row.
    fn product(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        out: &mut [f64],
        of: impl Fn(usize, f64) -> f64,
    ) {
        if !self.is_plain(columns) {
            return self.for_entries(rows, columns, |row, k, x| out[row] += of(k, x));
        }
        self.plain_product(rows, out, of);
    }

    fn plain_product(&self, rows: Range<usize>, out: &mut [f64], of: impl Fn(usize, f64) -> f64) {
        if self.has_short_rows() {
            return self.for_short_rows(rows, |row, k, x| out[row] += of(k, x));
        }
        for (row, out) in rows.zip(out) {
            self.look_ahead(row);
            let ((columns, values), term) =
                (self.row(row), |column: &I, x: &T| of(column.get(), (*x).into()));
            let (columns, values) = (columns.as_chunks::<4>(), values.as_chunks::<4>());
            let mut sum = 0.0;
            for (j, x) in columns.0.iter().zip(values.0) {
                sum += (term(&j[0], &x[0]) + term(&j[1], &x[1])) + (term(&j[2], &x[2]) + term(&j[3], &x[3]));
            }
            *out += columns.1.iter().zip(values.1).fold(sum, |sum, (column, x)| sum + term(column, x));
        }
    }

    fn add_transposed(&self, rows: Range<usize>, vector: &[f64], out: &mut [f64]) {
        if self.has_short_rows() {
            return self.for_short_rows(rows, |row, column, x| out[column] += vector[row] * x);
        }
        for (row, value) in rows.zip(vector) {
            let (columns, values) = self.row(row);
            scatter(out, values.len(), |k| (columns[k].get(), value * values[k].into()));
        }
    }

    #[inline(always)]
    fn look_ahead(&self, row: usize) {
        for at in (self.row_starts[row].get()..self.row_starts[row + 1].get()).step_by(8) {
            prefetch(self.values.as_ptr().wrapping_add(at + AHEAD));
            prefetch(self.columns.as_ptr().wrapping_add(at + AHEAD));
        }
    }
}

impl<T: Element, I: SparseIndex> Matrix for Sparse<'_, T, I> {
    fn shape(&self) -> (usize, usize) {
        (self.row_starts.len() - 1, self.width)
    }

    fn is_sparse(&self) -> bool {
        true
    }

    fn work_per_row(&self, columns: usize) -> usize {
        let per_row = self.values.len() / self.shape().0.max(1) + 1;
        // The columns in use may well be the fuller ones.
        per_row.min(columns).min(2 + 4 * per_row * columns / self.width.max(1))
    }

    fn most_thinning(&self, columns: usize) -> usize {
        self.work_per_row(columns) / 2
    }

    fn reads_whole_rows(&self, columns: usize) -> bool {
        4 * columns >= self.width
    }

    fn tile_rows(&self) -> usize {
        BLOCK
    }

    fn narrow_copy(&self, index: &[usize]) -> NarrowCopy {
        // Each block that is copied first marks its columns among all.
        let few =
            SHARE * index.len() <= self.width && self.width * self.shape().0 <= 4 * BLOCK * self.values.len();
        let sparse = self.copies.filter(|_| few).and_then(|copies| copies.sparse.get(index, self.shape().0));
        NarrowCopy { dense: None, sparse }
    }

    fn first_row(&self) -> Vec<f64> {
        let mut row = vec![0.0; self.width];
        self.entries(0).for_each(|(column, x)| row[column] = x);
        row
    }

    fn multiply(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        if self.is_plain(columns) || !self.is_quicker_whole(&rows, columns) {
            return self.product(rows, columns, out, |k, x| coef[k] * x);
        }
        let mut all = vec![0.0; self.width];
        columns.index.iter().zip(coef).for_each(|(&j, &coef)| all[j] = coef);
        self.plain_product(rows, out, |j, x| all[j] * x);
    }

    fn multiply_squares(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        self.product(rows, columns, out, |k, x| coef[k] * x * x);
    }

    fn multiply_both(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        [squares, linear]: [&[f64]; 2],
        out: &mut [f64],
    ) {
        let linear = &linear[..squares.len()];
        self.product(rows, columns, out, |k, x| (squares[k] * x + linear[k]) * x);
    }

    fn multiply_transposed(&self, rows: Range<usize>, columns: &Columns, vector: &[f64], out: &mut [f64]) {
        if self.is_plain(columns) {
            self.add_transposed(rows, vector, out);
        } else if self.is_quicker_whole(&rows, columns) {
            let mut all = vec![0.0; self.width];
            self.add_transposed(rows, vector, &mut all);
            out.iter_mut().zip(&columns.index).for_each(|(out, &j)| *out += all[j]);
        } else {
            self.for_entries(rows, columns, |row, k, x| out[k] += vector[row] * x);
        }
    }

    fn load(&self, rows: Range<usize>, columns: &Columns, scale: &[f64], panel: &mut Panel) {
        panel.reset_dense(scale, 0);
        panel.spread(&[]);
        self.push_entries(rows, columns, scale, panel);
    }

    fn gather(&self, rows: &[usize], columns: &Columns, panel: &mut Panel) {
        let (values, stride) = panel.reset_dense(&vec![1.0; rows.len()], columns.len());
        values.fill(0.0);
        for (place, &row) in rows.iter().enumerate() {
            for (k, x) in
                self.entries(row).map(|(column, x)| (columns.place[column], x)).filter(|own| own.0 != ABSENT)
            {
                values[k as usize * stride + place] = x - columns.shift[k as usize];
            }
        }
    }

    fn summarize(&self, rows: Range<usize>, pivot: &[f64], weights: &[f64], target: &[f64], sums: &mut Sums) {
        self.add_sums(rows, pivot, [weights, target], sums);
    }
}
