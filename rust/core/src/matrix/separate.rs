//! Dense columns that each lie where they are, such as those of a data frame.

use std::ops::Range;

use super::transpose::{gather_columns, load_columns};
use super::{Columns, Matrix, Panel};
use crate::Result;
use crate::error::check_length;
use crate::kernels::lines::{Lines, Product};
use crate::kernels::summary::Summary;
use crate::moments::Sums;
use crate::parallel::{BLOCK, split};

pub struct Separate<'a> {
    columns: &'a [&'a [f64]],
    rows: usize,
}

#[derive(Clone, Copy)]
struct Chosen<'a> {
    columns: &'a [&'a [f64]],
    /// `None` stands for all.
    index: Option<&'a [usize]>,
    first_row: usize,
}

impl<'a> Lines<'a, f64> for Chosen<'a> {
    #[inline(always)]
    fn line(&self, k: usize) -> &'a [f64] {
        &self.columns[self.index.map_or(k, |index| index[k])][self.first_row..]
    }
}

impl<'a> Separate<'a> {
    pub fn new(columns: &'a [&'a [f64]], rows: usize) -> Result<Self> {
        columns.iter().try_for_each(|column| check_length("a dense column", column.len(), rows))?;
        Ok(Self { columns, rows })
    }

    fn lines<'b>(&'b self, columns: &'b Columns, first_row: usize) -> Chosen<'b> {
        Chosen { columns: self.columns, index: Some(&columns.index), first_row }
    }
}

impl Matrix for Separate<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.rows, self.columns.len())
    }

    fn is_sparse(&self) -> bool {
        false
    }

    fn work_per_row(&self, columns: usize) -> usize {
        columns
    }

    fn reads_whole_rows(&self, columns: usize) -> bool {
        columns >= self.columns.len()
    }

    fn tile_rows(&self) -> usize {
        super::dense::column_tile_rows(size_of::<f64>() * self.columns.len())
    }

    fn first_row(&self) -> Vec<f64> {
        self.columns.iter().map(|column| column[0]).collect()
    }

    fn multiply(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        Product::<f64, _, false, true, false>::run(
            self.lines(columns, rows.start),
            &columns.shift,
            coef,
            out,
        );
    }

    fn multiply_squares(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        Product::<f64, _, false, true, true>::run(self.lines(columns, rows.start), &columns.shift, coef, out);
    }

    fn multiply_transposed(&self, rows: Range<usize>, columns: &Columns, vector: &[f64], out: &mut [f64]) {
        Product::<f64, _, true, true, false>::run(
            self.lines(columns, rows.start),
            &columns.shift,
            vector,
            out,
        );
    }

    fn load(&self, rows: Range<usize>, columns: &Columns, scale: &[f64], panel: &mut Panel) {
        let (values, stride) = panel.reset_dense(scale, columns.len());
        load_columns(self.lines(columns, rows.start), &columns.shift, scale, values, stride);
    }

    fn gather(&self, rows: &[usize], columns: &Columns, panel: &mut Panel) {
        let (values, stride) = panel.reset_dense(&vec![1.0; rows.len()], columns.len());
        gather_columns(self.lines(columns, 0), &columns.shift, rows, values, stride);
    }

    fn summarize(&self, rows: Range<usize>, pivot: &[f64], weights: &[f64], target: &[f64], sums: &mut Sums) {
        for part in split(0..rows.len(), 4 * BLOCK) {
            let lines = Chosen { columns: self.columns, index: None, first_row: rows.start + part.start };
            Summary::<f64, _, true>::run(lines, pivot, &weights[part.clone()], &target[part], sums);
        }
    }
}
