//! The quicker routes for many rows, each against the plain one.

use crate::common::{FAMILIES, assert_close, matrix, mean_loss, normals, outcomes};
use scorethin_core::loss::Family;
use scorethin_core::matrix::{ColumnCopies, Dense, Matrix, Sparse};
use scorethin_core::objective::{Evaluation, Objective, Query};
use scorethin_core::pass::{Fold, Source};
use scorethin_core::row_sum::{RowSum, evaluate_each};
use scorethin_core::{Context, Design, Standardization};

/// Each row has one entry in each of `count` runs of columns.
fn compressed(rows: usize, width: usize, count: usize) -> (Vec<f64>, Vec<i32>, Vec<i32>) {
    let (values, run) = (normals(1, rows * count), width / count);
    let column = |(k, x): (usize, &f64)| (k % count * run + (1e6 * x.abs()) as usize % run) as i32;
    let columns = values.iter().enumerate().map(column).collect();
    (values, columns, (0..=rows).map(|row| (row * count) as i32).collect())
}

fn on(positions: &[usize], width: usize) -> Vec<f64> {
    (0..=width).map(|j| if positions.contains(&j) { 0.2 + 0.001 * j as f64 } else { 0.0 }).collect()
}

fn evaluated(stored: &dyn Matrix, positions: &[usize]) -> Evaluation {
    let (rows, width) = stored.shape();
    let (standardization, y) = (Standardization::identity(width), normals(5, rows));
    let loss = mean_loss(Design::new(stored, &standardization).unwrap(), Family::Poisson, &y);
    loss.evaluate(Query::exact(&on(positions, width), positions), Context::with_threads(2)).unwrap()
}

#[test]
fn a_narrow_copy_changes_no_bit() {
    let (x, (values, columns, starts)) = (matrix(1, 8_300, 100, false), compressed(8_300, 100, 10));
    let copies = [ColumnCopies::default(), ColumnCopies::default()];
    let (dense, sparse) =
        (|| Dense::new(x.view()).unwrap(), || Sparse::new(&values, &columns, &starts, 100).unwrap());
    let pairs: [[&dyn Matrix; 2]; 2] =
        [[&dense(), &dense().with_copies(&copies[0])], [&sparse(), &sparse().with_copies(&copies[1])]];
    for [plain, copied] in pairs {
        // A copy, a part of it, another in its place, and one that is too full for a sparse copy.
        for positions in [&[0, 3, 40, 100][..], &[0, 40], &[7, 40], &[0, 1, 2, 3, 50, 51, 99]] {
            let (expected, found) = (evaluated(plain, positions), evaluated(copied, positions));
            assert_eq!(
                (found.value, found.gradient, found.hessian),
                (expected.value, expected.gradient, expected.hessian)
            );
        }
    }
}

#[test]
fn a_wide_hessian_from_a_sample_of_sparse_rows_agrees_with_scalar_sums() {
    let (rows, width, count) = (80_000, 720, 6);
    let ((values, columns, starts), standardization) =
        (compressed(rows, width, count), Standardization::identity(width));
    let stored = Sparse::new(&values, &columns, &starts, width).unwrap();
    let weights: Vec<f64> = normals(2, rows).iter().map(|x| x.abs()).collect();
    let source = Source::Given { score: None, curvature: Some(&weights), third: None };
    let loss = RowSum::new(Design::new(&stored, &standardization).unwrap(), source, rows as f64);
    let (all, zeros) = (Vec::from_iter(0..=width), vec![0.0; width + 1]);
    let query = Query { hessian: &all, ..Query::value(&zeros) };
    let [found, alone] = [2, 1].map(|threads| loss.evaluate(query, Context::with_threads(threads)).unwrap());
    assert!(!found.exact && found.hessian == alone.hessian);

    let (sampled, mut sums) =
        (Vec::from_iter((0..rows).filter(|row| row / 512 % 2 == 0)), vec![zeros.clone(); width + 1]);
    for &row in &sampled {
        let own = (row * count..(row + 1) * count)
            .map(|at| (columns[at] as usize + 1, values[at]))
            .chain([(0, 1.0)]);
        own.clone().for_each(|(i, a)| own.clone().for_each(|(j, b)| sums[i][j] += weights[row] * a * b));
    }
    for (i, j) in all.iter().flat_map(|&i| all.iter().map(move |&j| (i, j))) {
        assert_close(found.hessian[(i, j)], sums[i][j] / sampled.len() as f64, 1e-13);
    }
}

#[test]
fn held_out_losses_are_those_of_weights_that_are_zero_elsewhere() {
    let (rows, context, standardization) = (6_001, Context::with_threads(2), Standardization::identity(9));
    // One fold is larger than a block within each span of rows, and one is empty.
    let codes: Vec<i64> = normals(2, rows).iter().map(|x| x.abs().min(2.0) as i64).collect();
    let (weights, offset) = (normals(3, rows).iter().map(|x| x.abs()).collect::<Vec<_>>(), normals(4, rows));
    let coefs = [on(&[0, 2, 9], 9), on(&[], 9), on(&[1, 2, 3, 4, 5], 9)];
    for (k, family) in FAMILIES.into_iter().enumerate() {
        let x = matrix(1, rows, 9, k % 2 == 0);
        let (stored, y) = (Dense::new(x.view()).unwrap(), outcomes(family, &x));
        let design = Design::new(&stored, &standardization).unwrap();
        let source = |weights| Source::Loss { family, y: &y, weights: Some(weights), offset: Some(&offset) };
        let whole = RowSum::new(design, source(&weights), 100.0);
        let cases = || coefs.iter().flat_map(|coef| (0..4).map(move |code| (coef, code)));
        let asked = cases().map(|(coef, code)| {
            (RowSum { fold: Some(Fold { codes: &codes, code, inside: true }), ..whole }, Query::value(coef))
        });
        let masked = [0, 1, 2, 3].map(|code| {
            Vec::from_iter(weights.iter().zip(&codes).map(|(w, &own)| w * f64::from(own == code)))
        });
        for ((coef, code), found) in cases().zip(evaluate_each(&asked.collect::<Vec<_>>(), context).unwrap())
        {
            let plain = RowSum::new(design, source(&masked[code as usize]), 100.0);
            assert_close(found.value, plain.evaluate(Query::value(coef), context).unwrap().value, 1e-12);
        }
    }
}

#[test]
fn sides_with_few_columns_share_a_pass_with_wide_ones() {
    let (x, context) = (matrix(1, 1_700, 60, false), Context::with_threads(2));
    let (stored, y) = (Dense::new(x.view()).unwrap(), outcomes(Family::Binomial, &x));
    let standardization =
        Standardization { shift: vec![0.1; 60], center: vec![0.3; 60], scale: vec![2.0; 60] };
    let loss = mean_loss(Design::new(&stored, &standardization).unwrap(), Family::Binomial, &y);
    let sets = [
        Vec::from_iter(0..=60),
        vec![0, 5, 60],
        Vec::from_iter(1..=60),
        vec![2, 3],
        Vec::from_iter(0..50),
        vec![0],
    ];
    let coefs: Vec<Vec<f64>> = sets.iter().map(|set| on(set, 60).iter().map(|x| x / 5.0).collect()).collect();
    let asked: Vec<_> = sets.iter().zip(&coefs).map(|(set, coef)| (loss, Query::exact(coef, set))).collect();
    for ((_, query), found) in asked.iter().zip(evaluate_each(&asked, context).unwrap()) {
        let alone = loss.evaluate(*query, context).unwrap();
        assert_close(found.value, alone.value, 1e-13);
        for (k, gradient) in alone.gradient.iter().enumerate() {
            assert_close(found.gradient[k], *gradient, 1e-13);
            assert_close(found.hessian[(k, 0)], alone.hessian[(k, 0)], 1e-13);
        }
    }
}
