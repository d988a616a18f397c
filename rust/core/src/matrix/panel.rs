//! A cache-sized copy of some rows and columns, for the products that cost more than a read.

use std::cell::Cell;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use crate::kernels::combinations::Combinations;
use crate::kernels::forms::quadratic_forms;
use crate::kernels::gram::{add_cross, add_lower_gram};
use crate::kernels::{add_scaled, dot, vectorized};

/// Rows of `[1, X]`, each times a factor. The buffers are reused from block to block.
#[derive(Default)]
pub struct Panel {
    rows: usize,
    width: usize,
    sparse: bool,
    /// Dense: column by column from `start`, `stride` apart and padded with zeros.
    values: Vec<f64>,
    start: usize,
    stride: usize,
    /// Sparse: the entries of all rows, and where each row ends.
    entries: Vec<(usize, f64)>,
    row_ends: Vec<usize>,
}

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
        (self.rows, self.width, self.sparse) = (rows, width, false);
        // An odd number of cache lines keeps the columns from evicting each other.
        self.stride = self.rows.next_multiple_of(16) + 8;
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
        let (values, stride) = self.reshape(source.rows, combinations.padded_count());
        combinations.write(&source.values[source.start..], stride, source.rows, values);
        // An infinite weight would have spoilt the padding.
        values.chunks_exact_mut(stride).for_each(|column| column[source.rows..].fill(0.0));
    }

    /// `out += P'V` for dense panels, with as many columns of `V` as `out` has.
    pub fn add_cross_each(&self, vectors: &Panel, out: &mut Mat<f64>) {
        add_cross(&self.values[self.start..], &vectors.values[vectors.start..], self.stride, self.rows, out);
    }

    pub(super) fn reset_sparse(&mut self, others: usize) {
        (self.rows, self.width, self.sparse) = (0, others + 1, true);
        self.entries.clear();
        self.row_ends.clear();
    }

    #[inline(always)]
    pub(super) fn push(&mut self, column: usize, value: f64) {
        self.entries.push((column, value));
    }

    pub(super) fn end_row(&mut self) {
        self.row_ends.push(self.entries.len());
        self.rows += 1;
    }

    fn sparse_rows(&self) -> impl Iterator<Item = &[(usize, f64)]> {
        let starts = std::iter::once(&0).chain(&self.row_ends);
        starts.zip(&self.row_ends).map(|(&start, &end)| &self.entries[start..end])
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

    /// `out += P coef`.
    pub fn add_product(&self, coef: &[f64], out: &mut [f64]) {
        if !self.sparse {
            return coef.iter().enumerate().for_each(|(k, &coef)| add_scaled(out, coef, self.column(k)));
        }
        for (row, out) in self.sparse_rows().zip(out) {
            *out += row.iter().map(|&(column, x)| coef[column] * x).sum::<f64>();
        }
    }

    /// `out += P' vector`.
    pub fn add_cross(&self, vector: &[f64], out: &mut [f64]) {
        if !self.sparse {
            return out.iter_mut().enumerate().for_each(|(k, out)| *out += dot(self.column(k), vector));
        }
        for (row, value) in self.sparse_rows().zip(vector) {
            row.iter().for_each(|&(column, x)| out[column] += value * x);
        }
    }

    pub fn scale_rows(&mut self, factors: &[f64]) {
        if self.sparse {
            let mut start = 0;
            for (&end, factor) in self.row_ends.iter().zip(factors) {
                self.entries[start..end].iter_mut().for_each(|entry| entry.1 *= factor);
                start = end;
            }
            return;
        }
        let columns = self.values[self.start..].chunks_exact_mut(self.stride).take(self.width);
        vectorized(
            #[inline(always)]
            || {
                for column in columns {
                    column.iter_mut().zip(factors).for_each(|(x, factor)| *x *= factor);
                }
            },
        );
    }

    /// Adds `P'P` to the lower triangle of `out`. What lands above the diagonal has no meaning.
    pub fn add_gram(&self, out: &mut Mat<f64>) {
        if !self.sparse {
            return add_lower_gram(
                &self.values[self.start..][..self.stride * self.width],
                self.stride,
                self.rows,
                out,
            );
        }
        for row in self.sparse_rows() {
            for (k, &(column, x)) in row.iter().enumerate() {
                let out = out.col_as_slice_mut(column);
                row[k..].iter().for_each(|&(other, y)| out[other] += x * y);
            }
        }
    }

    /// Sets `projected` to `P form` for a symmetric `form`, and `forms` to the diagonal of `P form P'`.
    pub fn project<'a>(
        &self,
        form: &Mat<f64>,
        projected: &'a mut Vec<f64>,
        forms: &mut [f64],
    ) -> MatRef<'a, f64> {
        projected.resize(self.rows * self.width, 0.0);
        if self.sparse {
            let mut product = vec![0.0; self.width];
            for (place, row) in self.sparse_rows().enumerate() {
                product.fill(0.0);
                row.iter().for_each(|&(column, x)| add_scaled(&mut product, x, form.col_as_slice(column)));
                forms[place] = row.iter().map(|&(column, x)| x * product[column]).sum();
                product.iter().enumerate().for_each(|(k, &value)| projected[k * self.rows + place] = value);
            }
        } else {
            let out = MatMut::from_column_major_slice_mut(projected, self.rows, self.width);
            matmul(out, Accum::Replace, self.view(), form, 1.0, Par::Seq);
            forms.fill(0.0);
            vectorized(
                #[inline(always)]
                || {
                    for (k, column) in projected.chunks_exact(self.rows).enumerate() {
                        for ((form, x), y) in forms.iter_mut().zip(self.column(k)).zip(column) {
                            *form += x * y;
                        }
                    }
                },
            );
        }
        MatRef::from_column_major_slice(projected, self.rows, self.width)
    }

    /// Sets `forms` to the diagonal of `P form P'`, in time quadratic in a sparse row's entries.
    pub fn quadratic_forms(&self, form: &Mat<f64>, forms: &mut [f64]) {
        if !self.sparse {
            return quadratic_forms(&self.values[self.start..], self.stride, form, forms);
        }
        for (row, out) in self.sparse_rows().zip(forms) {
            let times_row = |column: &[f64]| row.iter().map(|&(other, y)| y * column[other]).sum::<f64>();
            *out = row.iter().map(|&(column, x)| x * times_row(form.col_as_slice(column))).sum();
        }
    }
}
