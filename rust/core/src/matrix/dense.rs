//! A borrowed dense matrix, stored by rows or by columns.

use std::ops::Range;

use ndarray::{ArrayView2, Axis};

use super::narrow::{DenseBlock, SHARE};
use super::transpose::{ROWS_AHEAD, gather_columns, load_columns, load_rows};
use super::{ColumnCopies, Columns, CopiedColumn, Matrix, NarrowCopy, Panel};
use crate::kernels::lines::{Lines, Product};
use crate::kernels::summary::Summary;
use crate::kernels::{Element, prefetch};
use crate::moments::Sums;
use crate::parallel::{BLOCK, split};
use crate::{Error, Result};

/// A tile of rows fits in the first-level cache, and a tile of columns in the second.
const TILE_BYTES: usize = 16 * 1024;
const COLUMN_TILE_BYTES: usize = 128 * 1024;

/// A matrix this small stays in cache without tiles.
const CACHED_BYTES: usize = 512 * 1024;

/// A value read by itself costs as much as this many read in a run.
const SCATTERED_COST: usize = 16;

/// Shorter runs of a column would not stream.
pub(super) fn column_tile_rows(row_bytes: usize) -> usize {
    (COLUMN_TILE_BYTES / row_bytes.max(1)).next_power_of_two().clamp(128, BLOCK)
}

pub struct Dense<'a, T> {
    /// The matrix or its transpose, whichever has contiguous rows.
    lines: ArrayView2<'a, T>,
    by_rows: bool,
    copies: Option<&'a ColumnCopies>,
}

impl<'a, T: Element> Dense<'a, T> {
    pub fn new(matrix: ArrayView2<'a, T>) -> Result<Self> {
        let contiguous =
            |axis: usize| matrix.shape()[axis] <= 1 || matrix.strides()[axis] == 1 || matrix.is_empty();
        if contiguous(0) && (matrix.nrows() > 1 || !contiguous(1)) {
            Ok(Self { lines: matrix.reversed_axes(), by_rows: false, copies: None })
        } else if contiguous(1) {
            Ok(Self { lines: matrix, by_rows: true, copies: None })
        } else {
            Err(Error::Invalid("neither the rows nor the columns of X are contiguous".into()))
        }
    }

    pub fn with_copies(self, copies: &'a ColumnCopies) -> Self {
        Self { copies: Some(copies), ..self }
    }

    /// Whether an aligned copy by columns would be quicker: it stays in cache, and its columns are the longer.
    pub fn is_better_by_columns(&self) -> bool {
        let (rows, width) = self.shape();
        self.stays_in_cache() && rows > width && width > 0
    }

    fn is_short_and_wide(&self) -> bool {
        let (rows, width) = self.shape();
        rows <= 4 * BLOCK && width > 2 * BLOCK
    }

    #[inline(always)]
    fn address(&self, line: usize) -> *const T {
        self.lines.as_ptr().wrapping_offset(line as isize * self.lines.strides()[0])
    }

    #[inline(always)]
    fn line(&self, line: usize) -> &'a [T] {
        assert!(line < self.lines.nrows());
        // SAFETY: the line exists, and `new` checked that lines are contiguous.
        unsafe { std::slice::from_raw_parts(self.address(line), self.lines.ncols()) }
    }

    fn rows_from(&self, first: usize) -> RowLines<'_, 'a, T> {
        RowLines { matrix: self, first }
    }

    fn column_lines<'b>(&'b self, index: Option<&'b [usize]>, first_row: usize) -> ColumnLines<'b, 'a, T> {
        ColumnLines { matrix: self, index, first_row }
    }

    fn load_rows(
        &self,
        first: usize,
        columns: (&[usize], &[f64]),
        scale: &[f64],
        values: &mut [f64],
        stride: usize,
    ) {
        load_rows((|i| self.line(first + i), |i| self.address(first + i)), columns, scale, values, stride);
    }

    fn copy_block(&self, rows: Range<usize>, index: &[usize]) -> DenseBlock {
        let (mut values, zeros) = (vec![0.0; rows.len() * index.len()], vec![0.0; index.len()]);
        self.load_rows(rows.start, (index, &zeros), &[1.0; BLOCK][..rows.len()], &mut values, rows.len());
        values.into()
    }

    /// Calls `visit` with the place in `rows` and the values of each row.
    #[inline(always)]
    fn for_rows(&self, rows: Range<usize>, columns: &Columns, mut visit: impl FnMut(usize, &[T])) {
        for (place, row) in rows.enumerate() {
            // The hardware cannot foresee reads that skip about within a row.
            let upcoming = self.address(row + 8);
            columns.index.iter().for_each(|&column| prefetch(upcoming.wrapping_add(column)));
            visit(place, self.line(row));
        }
    }

    fn product<const SQUARE: bool>(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        coef: &[f64],
        out: &mut [f64],
    ) {
        if !self.by_rows {
            let lines = self.column_lines(Some(&columns.index), rows.start);
            Product::<T, _, false, true, SQUARE>::run(lines, &columns.shift, coef, out);
        } else if let Some(lines) = columns.copied(rows.start) {
            Product::<f64, _, false, true, SQUARE>::run(lines, &columns.shift, coef, out);
        } else if columns.len() == self.lines.ncols() {
            Product::<T, _, true, false, SQUARE>::run(self.rows_from(rows.start), &columns.shift, coef, out);
        } else {
            self.for_rows(rows, columns, |place, row| {
                let mut sum = 0.0;
                for ((&column, shift), coef) in columns.index.iter().zip(&columns.shift).zip(coef) {
                    let centred = row[column].into() - shift;
                    sum += coef * if SQUARE { centred * centred } else { centred };
                }
                out[place] += sum;
            });
        }
    }
}

/// Some columns of a block of a narrow copy, from a row on.
#[derive(Clone, Copy)]
struct NarrowLines<'a> {
    values: &'a [f64],
    length: usize,
    places: &'a [usize],
}

impl<'a> Lines<'a, f64> for NarrowLines<'a> {
    #[inline(always)]
    fn line(&self, k: usize) -> &'a [f64] {
        &self.values[self.places[k] * self.length..]
    }
}

#[derive(Clone, Copy)]
struct RowLines<'b, 'a, T> {
    matrix: &'b Dense<'a, T>,
    first: usize,
}

impl<'b, 'a: 'b, T: Element> Lines<'b, T> for RowLines<'b, 'a, T> {
    #[inline(always)]
    fn line(&self, index: usize) -> &'b [T] {
        self.matrix.line(self.first + index)
    }

    #[inline(always)]
    fn upcoming(&self, index: usize, count: usize) -> *const T {
        // A next tile of very long rows would push this one out of the cache.
        if size_of::<T>() * self.matrix.lines.ncols() * count > CACHED_BYTES {
            return self.matrix.address(self.first + index).wrapping_byte_add(2048);
        }
        self.matrix.address(self.first + index + count)
    }
}

#[derive(Clone, Copy)]
struct ColumnLines<'b, 'a, T> {
    matrix: &'b Dense<'a, T>,
    /// `None` stands for all columns.
    index: Option<&'b [usize]>,
    first_row: usize,
}

impl<'b, 'a: 'b, T: Element> Lines<'b, T> for ColumnLines<'b, 'a, T> {
    #[inline(always)]
    fn line(&self, k: usize) -> &'b [T] {
        &self.matrix.line(self.index.map_or(k, |index| index[k]))[self.first_row..]
    }
}

impl<T: Element> Matrix for Dense<'_, T> {
    fn shape(&self) -> (usize, usize) {
        let (lines, length) = self.lines.dim();
        if self.by_rows { (lines, length) } else { (length, lines) }
    }

    fn is_sparse(&self) -> bool {
        false
    }

    fn work_per_row(&self, columns: usize) -> usize {
        columns
    }

    fn reads_whole_rows(&self, columns: usize) -> bool {
        let width = self.shape().1;
        if self.by_rows { SCATTERED_COST * columns >= width } else { columns >= width }
    }

    fn stays_in_cache(&self) -> bool {
        size_of::<T>() * self.lines.len() <= CACHED_BYTES
    }

    fn tile_rows(&self) -> usize {
        if self.stays_in_cache() {
            return BLOCK;
        }
        if !self.by_rows {
            return if self.splits_by_columns() {
                BLOCK
            } else {
                column_tile_rows(size_of::<T>() * self.lines.nrows())
            };
        }
        (TILE_BYTES / (size_of::<T>() * self.lines.ncols()).max(1)).next_power_of_two().clamp(16, BLOCK)
    }

    fn splits_by_columns(&self) -> bool {
        !self.by_rows && self.is_short_and_wide()
    }

    fn copies(&self, index: &[usize]) -> Vec<CopiedColumn> {
        let (width, read) =
            (self.lines.ncols(), |j| (0..self.lines.nrows()).map(|i| self.lines[(i, j)].into()).collect());
        let scattered = self.by_rows && self.is_short_and_wide() && !self.reads_whole_rows(index.len());
        match self.copies {
            Some(copies) if scattered => copies.get(index, width / SCATTERED_COST, read),
            _ => Vec::new(),
        }
    }

    fn narrow_copy(&self, index: &[usize]) -> NarrowCopy {
        let (rows, width) = self.shape();
        let few = self.by_rows && SHARE * size_of::<f64>() * index.len() <= size_of::<T>() * width;
        let dense = self.copies.filter(|_| few).and_then(|copies| copies.dense.get(index, rows));
        NarrowCopy { dense, sparse: None }
    }

    fn column_range(&self, columns: Range<usize>) -> Option<Box<dyn Matrix + '_>> {
        let lines = self.splits_by_columns().then(|| self.lines.slice_axis(Axis(0), columns.into()))?;
        Some(Box::new(Dense { lines, by_rows: false, copies: None }))
    }

    fn fetch(&self, rows: Range<usize>, columns: usize) {
        if self.stays_in_cache() || !(self.by_rows && self.reads_whole_rows(columns)) {
            return;
        }
        // One value from each cache line, in four streams that lie far apart.
        let (spacing, mut sums) = (rows.len() / 4, [0.0; 4]);
        for first in rows.start..rows.start + spacing {
            let lines: [&[T]; 4] = std::array::from_fn(|k| self.line(first + k * spacing));
            for at in (0..self.lines.ncols()).step_by(64 / size_of::<T>()) {
                sums.iter_mut().zip(lines).for_each(|(sum, line)| *sum += line[at].into());
            }
        }
        std::hint::black_box(sums);
    }

    fn first_row(&self) -> Vec<f64> {
        let row = if self.by_rows { self.lines.row(0) } else { self.lines.column(0) };
        row.iter().map(|&x| x.into()).collect()
    }

    fn multiply(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        self.product::<false>(rows, columns, coef, out);
    }

    fn multiply_squares(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        self.product::<true>(rows, columns, coef, out);
    }

    fn multiply_transposed(&self, rows: Range<usize>, columns: &Columns, vector: &[f64], out: &mut [f64]) {
        if !self.by_rows {
            let lines = self.column_lines(Some(&columns.index), rows.start);
            Product::<T, _, true, true, false>::run(lines, &columns.shift, vector, out);
        } else if let Some(lines) = columns.copied(rows.start) {
            Product::<f64, _, true, true, false>::run(lines, &columns.shift, vector, out);
        } else if columns.len() == self.lines.ncols() {
            Product::<T, _, false, false, false>::run(
                self.rows_from(rows.start),
                &columns.shift,
                vector,
                out,
            );
        } else {
            self.for_rows(rows, columns, |place, row| {
                for ((&column, shift), out) in columns.index.iter().zip(&columns.shift).zip(&mut *out) {
                    *out += vector[place] * (row[column].into() - shift);
                }
            });
        }
    }

    fn load(&self, rows: Range<usize>, columns: &Columns, scale: &[f64], panel: &mut Panel) {
        let (values, stride) = panel.reset_dense(scale, columns.len());
        if !self.by_rows {
            let lines = self.column_lines(Some(&columns.index), rows.start);
            return load_columns(lines, &columns.shift, scale, values, stride);
        }
        if let Some(lines) = columns.copied(rows.start) {
            return load_columns(lines, &columns.shift, scale, values, stride);
        }
        if let Some(narrow) = &columns.narrow.dense
            && let Some((block, whole)) = narrow.block(&rows, |whole| self.copy_block(whole, &narrow.index))
        {
            let places: Vec<usize> =
                columns.index.iter().map(|j| narrow.index.partition_point(|k| k < j)).collect();
            let lines = NarrowLines {
                values: &block[rows.start - whole.start..],
                length: whole.len(),
                places: &places,
            };
            return load_columns(lines, &columns.shift, scale, values, stride);
        }
        self.load_rows(rows.start, (&columns.index, &columns.shift), scale, values, stride);
    }

    fn gather(&self, rows: &[usize], columns: &Columns, panel: &mut Panel) {
        let (values, stride) = panel.reset_dense(&vec![1.0; rows.len()], columns.len());
        if !self.by_rows {
            return gather_columns(
                self.column_lines(Some(&columns.index), 0),
                &columns.shift,
                rows,
                values,
                stride,
            );
        }
        for (place, &row) in rows.iter().enumerate() {
            let (line, upcoming) =
                (self.line(row), self.address(rows[(place + ROWS_AHEAD).min(rows.len() - 1)]));
            for (k, (&column, shift)) in columns.index.iter().zip(&columns.shift).enumerate() {
                prefetch(upcoming.wrapping_add(column));
                values[k * stride + place] = line[column].into() - shift;
            }
        }
    }

    fn summarize(&self, rows: Range<usize>, pivot: &[f64], weights: &[f64], target: &[f64], sums: &mut Sums) {
        if self.by_rows {
            return Summary::<T, _, false>::run(self.rows_from(rows.start), pivot, weights, target, sums);
        }
        for part in split(0..rows.len(), 4 * BLOCK) {
            let lines = self.column_lines(None, rows.start + part.start);
            Summary::<T, _, true>::run(lines, pivot, &weights[part.clone()], &target[part], sums);
        }
    }
}
