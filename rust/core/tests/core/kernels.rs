//! The vectorised kernels against plain scalar code.

use crate::common::{FAMILIES, assert_close, matrix, normals};
use ndarray::{Array1, Array2};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use pulp::Scalar;
use scorethin_core::kernels::elementary::{exp, log1p_unit};
use scorethin_core::loss::{Derivatives, Family};
use scorethin_core::matrix::{ColumnCopies, Dense, Matrix, Mixed, Separate, Sparse};
use scorethin_core::objective::{Objective, Query};
use scorethin_core::pass::Source;
use scorethin_core::products::Prediction;
use scorethin_core::row_sum::RowSum;
use scorethin_core::{Context, Design, Standardization, moments, products};

/// Checks every operation of one storage format against the dense values `x`.
fn check_matrix(stored: &dyn Matrix, x: &Array2<f64>, chosen: &[bool]) {
    let ((rows, width), context) = (x.dim(), Context::with_threads(2));
    let (vector, weights) =
        (normals(1, rows), normals(2, rows).iter().map(|w| w.abs() + 0.1).collect::<Vec<_>>());
    let mean = |values: Array1<f64>| values.dot(&Array1::from(weights.clone())) / weights.iter().sum::<f64>();
    let found = moments::moments(stored, Some(&weights), &vector, context).unwrap();
    for (j, column) in x.columns().into_iter().enumerate() {
        let centred = &column - mean(column.to_owned());
        assert_close(found.mean[j + 1], mean(column.to_owned()), 1e-12);
        assert_close(found.variance[j + 1], mean(&centred * &centred), 1e-11);
        assert_close(found.covariance[j + 1], mean(&centred * Array1::from(vector.clone())), 1e-11);
        assert_eq!(found.lowest[j + 1], column.fold(f64::INFINITY, |a, &b| a.min(b)));
        assert_eq!(found.highest[j + 1], column.fold(f64::NEG_INFINITY, |a, &b| a.max(b)));
    }

    let center = found.mean[1..].to_vec();
    let shift = (0..width).map(|j| if found.has_gaps[j + 1] { 0.0 } else { center[j] }).collect();
    let standardization =
        Standardization { shift, center, scale: (1..=width).map(|j| 0.5 + j as f64).collect() };
    let design = Design::new(stored, &standardization).unwrap();
    let z = |i: usize, j: usize| {
        if j == 0 {
            1.0
        } else {
            (x[(i, j - 1)] - standardization.center[j - 1]) / standardization.scale[j - 1]
        }
    };
    let positions: Vec<usize> = (0..=width).filter(|&j| chosen[j]).collect();
    let coef: Vec<f64> = normals(3, width + 1).iter().zip(chosen).map(|(b, &on)| b * f64::from(on)).collect();

    let mut eta = vec![0.0; rows];
    products::predict(design, &[Prediction::new(design, &coef, None, &mut eta).unwrap()], context).unwrap();
    (0..rows).for_each(|i| assert_close(eta[i], (0..=width).map(|j| z(i, j) * coef[j]).sum(), 1e-12));

    // Many vectors take another route, through a matrix product.
    let (zeros, mut etas) = (vec![0.0; width + 1], vec![vec![f64::NAN; rows]; 7]);
    let coefs = [&coef, &coef, &coef, &coef, &zeros, &coef, &zeros];
    let each =
        coefs.iter().zip(&mut etas).map(|(coef, eta)| Prediction::new(design, coef, None, eta).unwrap());
    products::predict(design, &each.collect::<Vec<_>>(), context).unwrap();
    (0..rows).for_each(|i| assert_close(etas[5][i], eta[i], 1e-12));
    assert!(etas[6].iter().all(|&eta| eta == 0.0));
    let many = products::cross(design, &[&eta, &eta, &eta, &weights, &eta, &vector], context).unwrap();

    let source = Source::Given { score: Some(&vector), curvature: Some(&weights), third: None };
    let sums = RowSum::new(design, source, 1.0).evaluate(Query::exact(&coef, &positions), context).unwrap();
    let gathered = products::columns(design, &positions).unwrap();
    let crossed = products::cross(design, &[&weights, &vector], context).unwrap();
    for (a, &j) in positions.iter().enumerate() {
        assert_close(gathered[(rows - 1, a)], z(rows - 1, j), 1e-12);
        assert_close(-sums.gradient[a], (0..rows).map(|i| z(i, j) * vector[i]).sum(), 1e-10);
        assert_close(crossed[1][j], -sums.gradient[a], 1e-10);
        assert_close(many[5][j], -sums.gradient[a], 1e-10);
        for (b, &k) in positions.iter().enumerate() {
            assert_close(
                sums.hessian[(a, b)],
                (0..rows).map(|i| z(i, j) * z(i, k) * weights[i]).sum(),
                1e-10,
            );
        }
    }
}

fn derivatives(family: Family, eta: &[f64], y: &[f64]) -> [Vec<f64>; 4] {
    let mut out = [(); 4].map(|()| vec![0.0; eta.len()]);
    let [loss, score, curvature, third] = &mut out;
    family.derivatives(eta, y, None, Derivatives { loss, score, curvature, third });
    out
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_storage_agrees_with_scalar_sums(rows in 1..1200_usize, width in 1..45_usize, share in 0.0..1.2_f64, seed: u64) {
        // Values that f32 holds exactly, with zeros in every other column.
        let mut x = matrix(seed, rows, width, false).mapv(|x| f64::from(x as f32));
        x.indexed_iter_mut().filter(|((_, j), x)| j % 2 == 1 && **x < 0.5).for_each(|(_, x)| *x = 0.0);
        let chosen: Vec<bool> = normals(seed, width + 1).iter().map(|u| (1e3 * u.abs()).fract() < share).collect();
        let by_columns = x.t().as_standard_layout().into_owned().reversed_axes();
        for dense in [&x, &by_columns] {
            check_matrix(&Dense::new(dense.view()).unwrap(), &x, &chosen);
            check_matrix(&Dense::new(dense.view()).unwrap().with_copies(&ColumnCopies::default()), &x, &chosen);
            check_matrix(&Dense::new(dense.mapv(|x| x as f32).view()).unwrap(), &x, &chosen);
        }
        let (columns, values): (Vec<i32>, Vec<f64>) = x.indexed_iter().filter(|(_, x)| **x != 0.0).map(|((_, j), &x)| (j as i32, x)).unzip();
        let mut starts = vec![0];
        x.rows().into_iter().for_each(|row| starts.push(starts[starts.len() - 1] + row.iter().filter(|&&x| x != 0.0).count() as i32));
        check_matrix(&Sparse::new(&values, &columns, &starts, width).unwrap(), &x, &chosen);

        let at: Vec<usize> = (0..width).step_by(2).collect();
        let is_entry = |j: usize, x: f64| j % 2 == 1 && x != 0.0;
        let (columns, values): (Vec<i64>, Vec<f64>) = x.indexed_iter().filter(|((_, j), x)| is_entry(*j, **x)).map(|((_, j), &x)| (j as i64, x)).unzip();
        let mut starts = vec![0];
        x.rows().into_iter().for_each(|row| starts.push(starts[starts.len() - 1] + row.indexed_iter().filter(|(j, x)| is_entry(*j, **x)).count() as i64));
        let (full, sparse) = (at.iter().map(|&j| x.column(j).to_vec()).collect::<Vec<_>>(), Sparse::new(&values, &columns, &starts, width).unwrap());
        let full: Vec<&[f64]> = full.iter().map(Vec::as_slice).collect();
        check_matrix(&Mixed::new(Separate::new(&full, rows).unwrap(), &at, sparse).unwrap(), &x, &chosen);
    }

    #[test]
    fn exp_and_log1p_have_full_precision(xs in prop::collection::vec((-600.0..600.0_f64, 0.0..=1.0_f64), 200)) {
        let eta: Vec<f64> = xs.iter().map(|pair| pair.0).collect();
        let vectorised = &derivatives(Family::Poisson, &eta, &[0.0; 200])[2];
        for ((x, unit), mean) in xs.into_iter().zip(vectorised) {
            assert_close(exp::<Scalar>(x) / x.exp(), 1.0, 1e-15);
            assert_close(mean / x.exp(), 1.0, 1e-15);
            assert_close(log1p_unit::<Scalar>(unit) / unit.ln_1p(), 1.0, 2e-15);
        }
    }

    #[test]
    fn each_derivative_is_the_slope_of_the_one_before(eta in -14.0..14.0_f64, y in 0.0..=1.0_f64) {
        for family in FAMILIES {
            let [loss, score, curvature, third] = derivatives(family, &[eta - 1e-5, eta, eta + 1e-5], &[y; 3]);
            let slope = |values: &[f64]| (values[2] - values[0]) / 2e-5;
            assert_close(-slope(&loss), score[1], 1e-6);
            assert_close(-slope(&score), curvature[1], 1e-6);
            assert_close(slope(&curvature), third[1], 1e-6);
        }
    }
}

#[test]
fn short_columns_shared_out_among_threads_agree_with_scalar_sums() {
    let x = matrix(1, 7, 1100, true);
    check_matrix(&Dense::new(x.view()).unwrap(), &x, &[true; 1101]);
}

#[test]
fn copied_columns_agree_with_scalar_sums() {
    let (x, copies) = (matrix(1, 530, 1100, false), ColumnCopies::default());
    let stored = Dense::new(x.view()).unwrap().with_copies(&copies);
    // Later sets overlap earlier ones, and overflow the room for copies.
    for spacing in [20, 30, 23, 29, 20] {
        let chosen: Vec<bool> = (0..=1100).map(|j| j % spacing == 0).collect();
        assert_eq!(stored.copies(&[spacing - 1]).len(), 1);
        check_matrix(&stored, &x, &chosen);
    }
}

#[test]
fn a_matrix_read_in_tiles_agrees_with_scalar_sums() {
    for (fortran, spacing) in [(false, 1), (false, 5), (false, 30), (true, 1), (true, 5)] {
        let (x, chosen) = (matrix(1, 1501, 69, fortran), (0..=69).map(|j| j % spacing == 0));
        let stored = Dense::new(x.view()).unwrap();
        assert!(stored.tile_rows() < 512);
        check_matrix(&stored, &x, &chosen.collect::<Vec<_>>());
    }
}

#[test]
fn a_wide_gram_matrix_agrees_with_scalar_sums() {
    let x = matrix(1, 300, 170, true);
    check_matrix(&Dense::new(x.view()).unwrap(), &x, &[true; 171]);
}
