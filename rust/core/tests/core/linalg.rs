//! Cholesky's factor, in each of its three sizes, against the matrix that it came from.

use crate::common::{assert_close, normals};
use scorethin_core::Mat;
use scorethin_core::linalg::{Cholesky, multiply};

/// Two factors in common, beside a variance of each column's own.
fn covariance(size: usize) -> Mat<f64> {
    let (a, b) = (normals(1, size), normals(2, size));
    Mat::from_fn(size, size, |i, j| a[i] * a[j] + b[i] * b[j] + if i == j { 0.5 + a[i].abs() } else { 0.0 })
}

#[test]
fn it_solves_and_inverts() {
    for size in [1, 2, 9, 48, 49, 577, 800] {
        let (matrix, wanted) = (covariance(size), normals(3, size));
        let (factor, product) = (Cholesky::on_threads(&matrix, 2).unwrap(), multiply(&matrix, &wanted));
        let (mut solved, inverted) = (product.clone(), multiply(&factor.inverse(), &product));
        factor.solve(&mut solved);
        for k in 0..size {
            assert_close(solved[k], wanted[k], 1e-10);
            assert_close(inverted[k], wanted[k], 1e-10);
        }
        let mut alone = product;
        Cholesky::new(&matrix).unwrap().solve(&mut alone);
        assert_eq!(alone, solved);
    }
}

#[test]
fn it_refuses_what_is_not_positive_and_finds_a_twin() {
    for size in [9, 100, 800] {
        let (matrix, last) = (covariance(size), size - 1);
        assert!(Cholesky::new(&matrix).unwrap().has_full_rank(&matrix));
        for entry in [-1.0, f64::NAN] {
            let mut spoilt = matrix.clone();
            spoilt[(last, last)] = entry;
            assert!(Cholesky::on_threads(&spoilt, 2).is_none());
        }
        let twinned = Mat::from_fn(size, size, |i, j| matrix[(i % last, j % last)]);
        assert!(Cholesky::on_threads(&twinned, 2).is_none_or(|factor| !factor.has_full_rank(&twinned)));
    }
}
