//! Small dense algebra on Hessians.

mod cholesky;

pub use cholesky::Cholesky;
use faer::{Mat, MatMut, Side};

use crate::kernels::{add_scaled, dot};
use crate::{Error, Result};

/// A column is aliased if those before it explain all but this share of its sum of squares.
const ALIAS_TOLERANCE: f64 = 1e-11;

pub fn mirror_lower(matrix: &mut Mat<f64>) {
    const TILE: usize = 32;
    let size = matrix.ncols();
    for left in (0..size).step_by(TILE) {
        for i in left..size {
            for j in left..i.min(left + TILE) {
                matrix[(j, i)] = matrix[(i, j)];
            }
        }
    }
}

/// Runs of `size` columns, each with the number of its first, for threads to fill.
pub fn column_chunks(mut rest: MatMut<f64>, size: usize) -> Vec<(usize, MatMut<f64>)> {
    let mut chunks = Vec::new();
    while rest.ncols() > 0 {
        let count = size.min(rest.ncols());
        let chunk;
        (chunk, rest) = rest.split_at_col_mut(count);
        chunks.push((size * chunks.len(), chunk));
    }
    chunks
}

pub fn add_lower(total: &mut Mat<f64>, part: &Mat<f64>) {
    for j in 0..total.ncols() {
        add_scaled(&mut total.col_as_slice_mut(j)[j..], 1.0, &part.col_as_slice(j)[j..]);
    }
}

pub fn submatrix(matrix: &Mat<f64>, places: &[usize]) -> Mat<f64> {
    if places.iter().copied().eq(0..matrix.ncols()) {
        return matrix.clone();
    }
    let columns: Vec<&[f64]> = places.iter().map(|&place| matrix.col_as_slice(place)).collect();
    Mat::from_fn(places.len(), places.len(), |i, j| columns[j][places[i]])
}

pub fn multiply(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    let mut product = vec![0.0; matrix.nrows()];
    for (j, &value) in vector.iter().enumerate().filter(|(_, value)| **value != 0.0) {
        add_scaled(&mut product, value, matrix.col_as_slice(j));
    }
    product
}

pub fn multiply_transposed(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    (0..matrix.ncols()).map(|j| dot(matrix.col_as_slice(j), vector)).collect()
}

pub fn largest_diagonal(matrix: &Mat<f64>) -> f64 {
    (0..matrix.ncols()).fold(0.0, |largest, j| matrix[(j, j)].max(largest))
}

fn is_alias(gram: &Mat<f64>, j: usize, unexplained: f64) -> bool {
    unexplained.is_nan() || unexplained <= ALIAS_TOLERANCE * gram[(j, j)]
}

fn full_rank_factor(gram: &Mat<f64>) -> Option<Cholesky> {
    Cholesky::new(gram).filter(|factor| factor.has_full_rank(gram))
}

/// The columns of a Gram matrix that are linear combinations of those before them.
pub fn aliased(gram: &Mat<f64>) -> Vec<usize> {
    if full_rank_factor(gram).is_some() {
        return Vec::new();
    }
    // Row by row, a Cholesky factor of the independent columns.
    let mut factor: Vec<(usize, Vec<f64>)> = Vec::new();
    let mut aliases = Vec::new();
    for j in 0..gram.ncols() {
        let mut row = Vec::with_capacity(factor.len() + 1);
        for (k, (i, earlier)) in factor.iter().enumerate() {
            row.push((gram[(*i, j)] - dot(&earlier[..k], &row)) / earlier[k]);
        }
        let unexplained = gram[(j, j)] - dot(&row, &row);
        if is_alias(gram, j, unexplained) {
            aliases.push(j);
        } else {
            row.push(unexplained.sqrt());
            factor.push((j, row));
        }
    }
    aliases
}

/// The inverse of the Hessian on `positions`, which name the columns in an error.
pub fn invert(hessian: &Mat<f64>, positions: &[usize]) -> Result<Mat<f64>> {
    let columns = || aliased(hessian).into_iter().map(|k| positions[k]).collect();
    Ok(full_rank_factor(hessian).ok_or_else(|| Error::RankDeficient { columns: columns() })?.inverse())
}

/// Eigenvalues and eigenvectors of a symmetric matrix.
pub fn eigen(matrix: &Mat<f64>) -> Result<(Vec<f64>, Mat<f64>)> {
    let parts = matrix
        .self_adjoint_eigen(Side::Lower)
        .map_err(|_| Error::NotConverged("an eigendecomposition failed"))?;
    Ok((parts.S().column_vector().iter().copied().collect(), parts.U().to_owned()))
}
