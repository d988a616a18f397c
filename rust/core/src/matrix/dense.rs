//! A borrowed dense matrix, stored by rows or by columns.

use std::ops::Range;

use ndarray::ArrayView2;

use super::{Columns, Matrix, Panel};
use crate::kernels::lines::{Lines, Product};
use crate::kernels::summary::Summary;
use crate::kernels::{Element, prefetch, vectorized};
use crate::moments::Sums;
use crate::parallel::{BLOCK, split};
use crate::{Error, Result};

const TILE_BYTES: usize = 96 * 1024;
const PREFETCH_BYTES: usize = 8 * 1024;

pub struct Dense<'a, T> {
    /// The matrix or its transpose, whichever has contiguous rows.
    lines: ArrayView2<'a, T>,
    by_rows: bool,
}

impl<'a, T: Element> Dense<'a, T> {
    pub fn new(matrix: ArrayView2<'a, T>) -> Result<Self> {
        let contiguous =
            |axis: usize| matrix.shape()[axis] <= 1 || matrix.strides()[axis] == 1 || matrix.is_empty();
        if contiguous(0) && (matrix.nrows() > 1 || !contiguous(1)) {
            Ok(Self { lines: matrix.reversed_axes(), by_rows: false })
        } else if contiguous(1) {
            Ok(Self { lines: matrix, by_rows: true })
        } else {
            Err(Error::Invalid("neither the rows nor the columns of X are contiguous".into()))
        }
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
        let ahead = (PREFETCH_BYTES / (size_of::<T>() * self.lines.ncols()).max(1)).max(4);
        RowLines { matrix: self, first, ahead }
    }

    fn column_lines<'b>(&'b self, index: Option<&'b [usize]>, first_row: usize) -> ColumnLines<'b, 'a, T> {
        ColumnLines { matrix: self, index, first_row }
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

#[derive(Clone, Copy)]
struct RowLines<'b, 'a, T> {
    matrix: &'b Dense<'a, T>,
    first: usize,
    ahead: usize,
}

impl<'b, 'a: 'b, T: Element> Lines<'b, T> for RowLines<'b, 'a, T> {
    #[inline(always)]
    fn line(&self, index: usize) -> &'b [T] {
        self.matrix.line(self.first + index)
    }

    #[inline(always)]
    fn upcoming(&self, index: usize) -> *const T {
        self.matrix.address(self.first + index + self.ahead)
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

    #[inline(always)]
    fn upcoming(&self, k: usize) -> *const T {
        let (column, row) = match self.index {
            None => (k + 2, self.first_row),
            Some(index) if k + 4 < index.len() => (index[k + 4], self.first_row),
            Some(index) => (index[(k + 4) % index.len()], self.first_row + BLOCK),
        };
        self.matrix.address(column).wrapping_add(row)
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
        if self.by_rows { 8 * columns >= width } else { columns >= width }
    }

    fn tile_rows(&self) -> usize {
        if !self.by_rows {
            return BLOCK;
        }
        (TILE_BYTES / (size_of::<T>() * self.lines.ncols()).max(1)).next_power_of_two().clamp(16, BLOCK)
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
            return vectorized(|| {
                for (k, (out, shift)) in values.chunks_exact_mut(stride).zip(&columns.shift).enumerate() {
                    let upcoming = lines.upcoming(k);
                    (0..scale.len()).step_by(8).for_each(|at| prefetch(upcoming.wrapping_add(at)));
                    for ((out, &x), scale) in out.iter_mut().zip(lines.line(k)).zip(scale) {
                        *out = (x.into() - shift) * scale;
                    }
                }
            });
        }
        // Eight rows at a time, so that each write fills a cache line of the panel.
        let whole = rows.len() - rows.len() % 8;
        vectorized(|| {
            for (eight, scale) in scale.as_chunks::<8>().0.iter().enumerate() {
                let first = rows.start + 8 * eight;
                let lines: [&[T]; 8] = std::array::from_fn(|i| self.line(first + i));
                let mut fetched = usize::MAX;
                for (k, (&column, shift)) in columns.index.iter().zip(&columns.shift).enumerate() {
                    if column / 8 != fetched {
                        fetched = column / 8;
                        (8..16).for_each(|i| prefetch(self.address(first + i).wrapping_add(column)));
                    }
                    let out: [f64; 8] = std::array::from_fn(|i| (lines[i][column].into() - shift) * scale[i]);
                    values[k * stride + 8 * eight..][..8].copy_from_slice(&out);
                }
            }
        });
        for (place, scale) in scale.iter().enumerate().skip(whole) {
            let row = self.line(rows.start + place);
            for (k, (&column, shift)) in columns.index.iter().zip(&columns.shift).enumerate() {
                values[k * stride + place] = (row[column].into() - shift) * scale;
            }
        }
    }

    fn gather(&self, rows: &[usize], columns: &Columns, panel: &mut Panel) {
        let (values, stride) = panel.reset_dense(&vec![1.0; rows.len()], columns.len());
        for ((out, &column), shift) in values.chunks_exact_mut(stride).zip(&columns.index).zip(&columns.shift)
        {
            for (out, &row) in out.iter_mut().zip(rows) {
                *out =
                    if self.by_rows { self.line(row)[column] } else { self.line(column)[row] }.into() - shift;
            }
        }
    }

    fn summarize(&self, rows: Range<usize>, pivot: &[f64], weights: &[f64], target: &[f64], sums: &mut Sums) {
        if self.by_rows {
            return Summary::<T, _, false>::run(self.rows_from(rows.start), pivot, weights, target, sums);
        }
        for part in split(0..rows.len(), 2 * BLOCK) {
            let lines = self.column_lines(None, rows.start + part.start);
            Summary::<T, _, true>::run(lines, pivot, &weights[part.clone()], &target[part], sums);
        }
    }
}
