//! Dense columns beside sparse ones, such as numbers beside factors, which take one entry a row.

use std::ops::Range;

use super::{Columns, Matrix, Panel, Separate, Sparse, SparseIndex};
use crate::Result;
use crate::error::{check_length, check_positions};
use crate::moments::Sums;

pub struct Mixed<'a, I> {
    dense: Separate<'a>,
    /// Which columns those are.
    at: &'a [usize],
    /// As wide as the whole, with no entry in a dense column.
    sparse: Sparse<'a, f64, I>,
}

/// The dense ones among some columns.
pub struct DenseColumns {
    pub(super) columns: Columns,
    places: Vec<usize>,
}

impl DenseColumns {
    fn of(columns: &Columns) -> &Self {
        columns.dense.as_deref().expect("the columns were chosen from this matrix")
    }

    fn pick(&self, values: &[f64]) -> Vec<f64> {
        self.places.iter().map(|&place| values[place]).collect()
    }
}

impl<'a, I: SparseIndex> Mixed<'a, I> {
    pub fn new(dense: Separate<'a>, at: &'a [usize], sparse: Sparse<'a, f64, I>) -> Result<Self> {
        check_length("a dense column", dense.shape().0, sparse.shape().0)?;
        check_length("the list of dense columns", at.len(), dense.shape().1)?;
        check_positions(at, sparse.shape().1)?;
        Ok(Self { dense, at, sparse })
    }
}

impl<I: SparseIndex> Matrix for Mixed<'_, I> {
    fn shape(&self) -> (usize, usize) {
        self.sparse.shape()
    }

    fn is_sparse(&self) -> bool {
        true
    }

    fn work_per_row(&self, columns: usize) -> usize {
        (self.at.len() + self.sparse.work_per_row(columns)).min(columns)
    }

    fn most_thinning(&self, columns: usize) -> usize {
        // A subsample holds too few rows of each level to steer well.
        1 + self.work_per_row(columns) / 64
    }

    fn reads_whole_rows(&self, columns: usize) -> bool {
        2 * columns >= self.shape().1
    }

    fn tile_rows(&self) -> usize {
        self.dense.tile_rows()
    }

    fn dense_columns(&self, index: &[usize], shifts: &[f64]) -> Option<Box<DenseColumns>> {
        let own =
            index.iter().enumerate().filter_map(|(place, j)| Some((place, self.at.binary_search(j).ok()?)));
        let (places, index) = own.unzip();
        let shifts: Vec<f64> = self.at.iter().map(|&j| shifts[j]).collect();
        Some(Box::new(DenseColumns { columns: Columns::new(&self.dense, index, &shifts), places }))
    }

    fn first_row(&self) -> Vec<f64> {
        let mut row = self.sparse.first_row();
        self.at.iter().zip(self.dense.first_row()).for_each(|(&j, x)| row[j] = x);
        row
    }

    fn multiply(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        let dense = DenseColumns::of(columns);
        self.dense.multiply(rows.clone(), &dense.columns, &dense.pick(coef), out);
        self.sparse.multiply(rows, columns, coef, out);
    }

    fn multiply_squares(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        let dense = DenseColumns::of(columns);
        self.dense.multiply_squares(rows.clone(), &dense.columns, &dense.pick(coef), out);
        self.sparse.multiply_squares(rows, columns, coef, out);
    }

    fn multiply_transposed(&self, rows: Range<usize>, columns: &Columns, vector: &[f64], out: &mut [f64]) {
        let dense = DenseColumns::of(columns);
        let mut own = dense.pick(out);
        self.dense.multiply_transposed(rows.clone(), &dense.columns, vector, &mut own);
        dense.places.iter().zip(own).for_each(|(&place, sum)| out[place] = sum);
        self.sparse.multiply_transposed(rows, columns, vector, out);
    }

    fn load(&self, rows: Range<usize>, columns: &Columns, scale: &[f64], panel: &mut Panel) {
        let dense = DenseColumns::of(columns);
        self.dense.load(rows.clone(), &dense.columns, scale, panel);
        if dense.places.len() < columns.len() {
            panel.spread(&dense.places);
            self.sparse.push_entries(rows, columns, scale, panel);
        }
    }

    fn gather(&self, rows: &[usize], columns: &Columns, panel: &mut Panel) {
        let (dense, mut own) = (DenseColumns::of(columns), Panel::default());
        self.dense.gather(rows, &dense.columns, &mut own);
        self.sparse.gather(rows, columns, panel);
        for (k, place) in dense.places.iter().enumerate() {
            panel.column_mut(place + 1).copy_from_slice(own.column(k + 1));
        }
    }

    fn summarize(&self, rows: Range<usize>, pivot: &[f64], weights: &[f64], target: &[f64], sums: &mut Sums) {
        let own_pivot: Vec<f64> = self.at.iter().map(|&j| pivot[j]).collect();
        let mut own = Sums::new(&own_pivot);
        // The sparse part takes the dense columns for zeros, so their sums are set aside meanwhile.
        sums.swap(self.at, &mut own);
        self.sparse.summarize(rows.clone(), pivot, weights, target, sums);
        self.dense.summarize(rows, &own_pivot, weights, target, &mut own);
        sums.swap(self.at, &mut own);
    }
}
