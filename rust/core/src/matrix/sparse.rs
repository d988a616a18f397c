//! A borrowed matrix in compressed sparse row form.

use std::ops::Range;

use super::{ABSENT, Columns, Matrix, Panel};
use crate::kernels::{Element, dot, sum};
use crate::moments::Sums;
use crate::parallel::BLOCK;
use crate::{Error, Result};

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
}

impl<'a, T: Element, I: SparseIndex> Sparse<'a, T, I> {
    pub fn new(values: &'a [T], columns: &'a [I], row_starts: &'a [I], width: usize) -> Result<Self> {
        let fits = row_starts.last().is_some_and(|end| end.get() <= values.len());
        if !fits || values.len() != columns.len() || width >= ABSENT as usize {
            return Err(Error::Invalid("the arrays of the sparse matrix do not fit together".into()));
        }
        Ok(Self { values, columns, row_starts, width })
    }

    #[inline(always)]
    fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let stored = self.row_starts[row].get()..self.row_starts[row + 1].get();
        let columns = self.columns[stored.clone()].iter().map(|column| column.get());
        columns.zip(self.values[stored].iter().map(|&x| x.into()))
    }

    /// Calls `visit` with the place in `columns` and the shifted value of each entry of a row.
    #[inline(always)]
    fn for_entries(&self, row: usize, columns: &Columns, mut visit: impl FnMut(usize, f64)) {
        if columns.len() == self.width {
            return self.entries(row).for_each(|(column, x)| visit(column, x - columns.shift[column]));
        }
        for (column, x) in self.entries(row) {
            let place = columns.place[column];
            if place != ABSENT {
                visit(place as usize, x - columns.shift[place as usize]);
            }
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
        (self.values.len() / self.shape().0.max(1) + 1).min(columns)
    }

    fn reads_whole_rows(&self, columns: usize) -> bool {
        16 * columns >= self.width
    }

    fn tile_rows(&self) -> usize {
        BLOCK
    }

    fn first_row(&self) -> Vec<f64> {
        let mut row = vec![0.0; self.width];
        self.entries(0).for_each(|(column, x)| row[column] = x);
        row
    }

    fn multiply(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        for (row, out) in rows.zip(out) {
            let mut sum = 0.0;
            self.for_entries(row, columns, |k, x| sum += coef[k] * x);
            *out += sum;
        }
    }

    fn multiply_squares(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        for (row, out) in rows.zip(out) {
            let mut sum = 0.0;
            self.for_entries(row, columns, |k, x| sum += coef[k] * x * x);
            *out += sum;
        }
    }

    fn multiply_transposed(&self, rows: Range<usize>, columns: &Columns, vector: &[f64], out: &mut [f64]) {
        for (row, value) in rows.zip(vector) {
            self.for_entries(row, columns, |k, x| out[k] += value * x);
        }
    }

    fn load(&self, rows: Range<usize>, columns: &Columns, scale: &[f64], panel: &mut Panel) {
        panel.reset_sparse(columns.len());
        for (row, &scale) in rows.zip(scale) {
            panel.push(0, scale);
            self.for_entries(row, columns, |k, x| panel.push(k + 1, scale * x));
            panel.end_row();
        }
    }

    fn gather(&self, rows: &[usize], columns: &Columns, panel: &mut Panel) {
        let (values, stride) = panel.reset_dense(&vec![1.0; rows.len()], columns.len());
        values.fill(0.0);
        for (place, &row) in rows.iter().enumerate() {
            self.for_entries(row, columns, |k, x| values[k * stride + place] = x);
        }
    }

    fn summarize(&self, rows: Range<usize>, pivot: &[f64], weights: &[f64], target: &[f64], sums: &mut Sums) {
        // The count, weight and weighted target of the rows that store each column.
        let mut stored = vec![(0, 0.0, 0.0); self.width];
        for ((row, &weight), &target) in rows.clone().zip(weights).zip(target) {
            for (column, x) in self.entries(row) {
                sums.add(column, x, pivot[column], weight, target);
                let (count, total, cross) = stored[column];
                stored[column] = (count + 1, total + weight, cross + weight * target);
            }
        }
        let (all_weight, all_cross) = (sum(weights), dot(weights, target));
        for (column, (count, weight, cross)) in stored.into_iter().enumerate() {
            if count < rows.len() {
                sums.add(column, 0.0, pivot[column], all_weight - weight, 0.0);
                sums.cross[column] -= pivot[column] * (all_cross - cross);
                sums.has_gaps[column] = true;
            }
        }
    }
}
