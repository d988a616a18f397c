//! One interface to the storage formats of X. Every operation reads a range of rows.

mod copies;
mod dense;
mod mixed;
mod narrow;
mod panel;
mod separate;
mod sparse;
mod transpose;

use std::ops::Range;

pub use copies::{ColumnCopies, CopiedColumn};
pub use dense::Dense;
pub use mixed::{DenseColumns, Mixed};
pub use narrow::NarrowCopy;
pub use panel::{Gram, Panel, SparseRows};
pub use separate::Separate;
pub use sparse::{Sparse, SparseIndex};

use crate::moments::Sums;
use copies::CopiedLines;

/// Some columns of a matrix, and the value to subtract from each as it is read.
pub struct Columns {
    pub index: Vec<usize>,
    pub shift: Vec<f64>,
    /// Whether a column that is not held apart has a shift.
    shifted: bool,
    /// For sparse storage: each column's place in `index`, or `ABSENT`.
    place: Vec<u32>,
    /// Empty, unless the matrix offers copies that are quicker to read.
    copies: Vec<CopiedColumn>,
    narrow: NarrowCopy,
    dense: Option<Box<DenseColumns>>,
}

const ABSENT: u32 = u32::MAX;

impl Columns {
    pub fn new(matrix: &dyn Matrix, index: Vec<usize>, shifts: &[f64]) -> Self {
        let mut place = Vec::new();
        if matrix.is_sparse() {
            place = vec![ABSENT; matrix.shape().1];
            for (k, &column) in index.iter().enumerate() {
                place[column] = k as u32;
            }
        }
        let shift: Vec<f64> = index.iter().map(|&column| shifts[column]).collect();
        let (dense, count) = (matrix.dense_columns(&index, shifts), |shift: &[f64]| {
            shift.iter().filter(|&&x| x != 0.0).count()
        });
        let shifted = count(&shift) > dense.as_ref().map_or(0, |dense| count(&dense.columns.shift));
        Self {
            copies: matrix.copies(&index),
            narrow: NarrowCopy::default(),
            shift,
            shifted,
            index,
            place,
            dense,
        }
    }

    /// For columns that will be read in several passes.
    pub fn with_narrow_copy(self, matrix: &dyn Matrix) -> Self {
        Self { narrow: matrix.narrow_copy(&self.index), ..self }
    }

    pub fn is_in_place(&self) -> bool {
        self.copies.is_empty()
    }

    fn copied(&self, first_row: usize) -> Option<CopiedLines<'_>> {
        (!self.is_in_place()).then_some(CopiedLines { columns: &self.copies, first_row })
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }
}

/// Sparse storage shifts only the entries it stores, so a column with gaps must have shift zero.
pub trait Matrix: Sync {
    fn shape(&self) -> (usize, usize);

    fn is_sparse(&self) -> bool;

    /// About how many stored values of a row an operation on `columns` columns uses.
    fn work_per_row(&self, columns: usize) -> usize;

    /// Beyond one block in so many, a Hessian from a subsample saves less than its errors cost.
    fn most_thinning(&self, columns: usize) -> usize {
        columns / 4
    }

    /// Whether reading `columns` columns takes about as long as reading all.
    fn reads_whole_rows(&self, columns: usize) -> bool;

    /// Whether the whole matrix is known to stay in cache from one pass to the next.
    fn stays_in_cache(&self) -> bool {
        false
    }

    /// Rows that stay in cache between a product and the transposed product that follows it.
    fn tile_rows(&self) -> usize;

    /// Whether the matrix is stored by columns that are too short for threads to share out the rows.
    fn splits_by_columns(&self) -> bool {
        false
    }

    /// Some of the columns, if it `splits_by_columns`.
    fn column_range(&self, _columns: Range<usize>) -> Option<Box<dyn Matrix + '_>> {
        None
    }

    /// These columns, where reading them in place would be much slower; otherwise none.
    fn copies(&self, _index: &[usize]) -> Vec<CopiedColumn> {
        Vec::new()
    }

    /// A copy that serves these columns, if they are few and scattered.
    fn narrow_copy(&self, _index: &[usize]) -> NarrowCopy {
        NarrowCopy::default()
    }

    /// Those of these columns that sparse storage holds apart, in full.
    fn dense_columns(&self, _index: &[usize], _shifts: &[f64]) -> Option<Box<DenseColumns>> {
        None
    }

    /// Brings rows into cache, where that beats the scattered reads of `load` for so many columns.
    fn fetch(&self, _rows: Range<usize>, _columns: usize) {}

    fn first_row(&self) -> Vec<f64>;

    /// `out += X coef`.
    fn multiply(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]);

    /// `out += (X ∘ X) coef`.
    fn multiply_squares(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]);

    /// `out += (X ∘ X) squares + X linear`.
    fn multiply_both(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        [squares, linear]: [&[f64]; 2],
        out: &mut [f64],
    ) {
        self.multiply_squares(rows.clone(), columns, squares, out);
        self.multiply(rows, columns, linear, out);
    }

    /// `out += X' vector`.
    fn multiply_transposed(&self, rows: Range<usize>, columns: &Columns, vector: &[f64], out: &mut [f64]);

    /// Copies a column of ones and `columns` into `panel`, each row times its `scale`.
    fn load(&self, rows: Range<usize>, columns: &Columns, scale: &[f64], panel: &mut Panel);

    /// As `load`, unscaled, for rows in any order. The panel is dense.
    fn gather(&self, rows: &[usize], columns: &Columns, panel: &mut Panel);

    fn summarize(&self, rows: Range<usize>, pivot: &[f64], weights: &[f64], target: &[f64], sums: &mut Sums);
}
