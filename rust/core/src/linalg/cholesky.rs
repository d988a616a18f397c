//! Cholesky's factor. Threads share a wide one out in fixed blocks, so their number changes no bit.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::cholesky::llt::inverse::{inverse, inverse_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::{Accum, Mat, MatMut, Par};

use super::{column_chunks, is_alias, mirror_lower};
use crate::kernels::{add_scaled_with, dot, dot_with};
use crate::{Context, Error, Result};

/// Columns that are factorised at a time, and rows that a thread then brings up to date at a time.
const COLUMNS: usize = 192;
const ROWS: usize = 192;

/// Up to this many columns, plain loops end before faer has chosen its kernels.
const FEW: usize = 48;

fn factorize_few(factor: &mut Mat<f64>) -> Option<()> {
    let (size, mut own) = (factor.ncols(), [0.0; FEW]);
    for j in 0..size {
        let own = &mut own[j..size];
        own.copy_from_slice(&factor.col_as_slice(j)[j..]);
        subtract_each(own, (0..j).map(|k| (factor[(j, k)], &factor.col_as_slice(k)[j..])));
        let pivot = (own[0] > 0.0 && own[0].is_finite()).then(|| own[0].sqrt())?;
        factor.col_as_slice_mut(j)[j..].iter_mut().zip(own).for_each(|(out, x)| *out = *x / pivot);
    }
    Some(())
}

/// `out -= Σ weight column`.
#[inline(always)]
fn subtract_each<'a>(out: &mut [f64], terms: impl Iterator<Item = (f64, &'a [f64])>) {
    for (weight, column) in terms {
        out.iter_mut().zip(column).for_each(|(out, x)| *out -= weight * x);
    }
}

fn factorize(matrix: MatMut<f64>) -> Option<()> {
    let mut buffer =
        MemBuffer::new(cholesky_in_place_scratch::<f64>(matrix.nrows(), Par::Seq, Default::default()));
    cholesky_in_place(matrix, Default::default(), Par::Seq, MemStack::new(&mut buffer), Default::default())
        .ok()
        .map(drop)
}

fn factorize_in_blocks(mut matrix: MatMut<f64>, context: Context) -> Option<()> {
    let size = matrix.ncols();
    for first in (0..size).step_by(COLUMNS) {
        let count = COLUMNS.min(size - first);
        let (done, mut own) = matrix.as_mut().get_mut(first.., ..first + count).split_at_col_mut(first);
        let done = done.as_ref();
        let update = |(at, rows): (usize, MatMut<f64>)| {
            let earlier = done.subrows(at, rows.ncols());
            matmul(
                rows.transpose_mut(),
                Accum::Add,
                earlier,
                done.subrows(0, count).transpose(),
                -1.0,
                Par::Seq,
            );
            Ok(())
        };
        context.map(column_chunks(own.as_mut().transpose_mut(), ROWS), update).ok()?;
        let (mut top, below) = own.split_at_row_mut(count);
        factorize(top.as_mut())?;
        let divide = |(_, rows): (usize, MatMut<f64>)| {
            solve_lower_triangular_in_place(top.as_ref(), rows, Par::Seq);
            Ok(())
        };
        context.map(column_chunks(below.transpose_mut(), ROWS), divide).ok()?;
    }
    Some(())
}

/// One choice of instructions for all columns, which are often short.
#[pulp::with_simd(solve = pulp::Arch::new())]
#[inline(always)]
fn solve_with<'a, S: pulp::Simd>(simd: S, factor: &'a Cholesky, vector: &'a mut [f64]) {
    for j in 0..vector.len() {
        let (column, (head, tail)) = (factor.column(j), vector.split_at_mut(j + 1));
        head[j] /= column[0];
        if head[j] != 0.0 {
            add_scaled_with(simd, tail, -head[j], &column[1..]);
        }
    }
    for j in (0..vector.len()).rev() {
        let column = factor.column(j);
        vector[j] = (vector[j] - dot_with(simd, &column[1..], &vector[j + 1..])) / column[0];
    }
}

/// What lies above the diagonal has no meaning.
pub struct Cholesky(Mat<f64>);

impl Cholesky {
    pub fn new(matrix: &Mat<f64>) -> Option<Self> {
        Self::on_threads(matrix, 1)
    }

    pub fn on_threads(matrix: &Mat<f64>, threads: usize) -> Option<Self> {
        let mut factor = Mat::zeros(matrix.nrows(), matrix.ncols());
        for j in 0..matrix.ncols() {
            factor.col_as_slice_mut(j)[j..].copy_from_slice(&matrix.col_as_slice(j)[j..]);
        }
        if matrix.ncols() <= FEW {
            factorize_few(&mut factor)?;
        } else if matrix.ncols() <= 3 * COLUMNS {
            factorize(factor.as_mut())?;
        } else {
            factorize_in_blocks(factor.as_mut(), Context::with_threads(threads))?;
        }
        Some(Self(factor))
    }

    /// Whether no column of `gram`, whose factor this is, is aliased.
    pub fn has_full_rank(&self, gram: &Mat<f64>) -> bool {
        (0..gram.ncols()).all(|j| !is_alias(gram, j, self.pivot(j)))
    }

    /// The factor of `matrix` plus the first of `damping`, `100 damping`, ... that makes it definite.
    pub fn damped(mut matrix: Mat<f64>, mut damping: f64) -> Result<Self> {
        for _ in 0..12 {
            (0..matrix.ncols()).for_each(|j| matrix[(j, j)] += damping);
            if let Some(factor) = Self::new(&matrix) {
                return Ok(factor);
            }
            damping *= 100.0;
        }
        Err(Error::NotConverged("the Hessian is not finite or not positive"))
    }

    #[inline(always)]
    fn column(&self, j: usize) -> &[f64] {
        &self.0.col_as_slice(j)[j..]
    }

    pub fn solve(&self, vector: &mut [f64]) {
        solve(self, vector);
    }

    /// The part of column `j`'s diagonal entry that those before it leave.
    pub fn pivot(&self, j: usize) -> f64 {
        self.0[(j, j)].powi(2)
    }

    pub fn inverse(&self) -> Mat<f64> {
        let (size, mut out) = (self.0.ncols(), Mat::zeros(self.0.ncols(), self.0.ncols()));
        if size <= FEW {
            // From the last column back, each follows from those after it.
            for j in (0..size).rev() {
                let (column, mut own) = (self.column(j), [0.0; FEW]);
                let own = &mut own[j + 1..size];
                subtract_each(
                    own,
                    (j + 1..size).map(|k| (column[k - j] / column[0], &out.col_as_slice(k)[j + 1..])),
                );
                out[(j, j)] = (1.0 / column[0] - dot(&column[1..], own)) / column[0];
                (j + 1..size).zip(own).for_each(|(i, x)| (out[(i, j)], out[(j, i)]) = (*x, *x));
            }
            return out;
        }
        let mut buffer = MemBuffer::new(inverse_scratch::<f64>(size, Par::Seq));
        inverse(out.as_mut(), self.0.as_ref(), Par::Seq, MemStack::new(&mut buffer));
        mirror_lower(&mut out);
        out
    }

    pub fn log_determinant(&self) -> f64 {
        2.0 * (0..self.0.ncols()).map(|j| self.column(j)[0].ln()).sum::<f64>()
    }
}
