//! Cox's running sums against the definitions, which visit every risk set in full.

use std::sync::Arc;

use crate::common::{assert_close, matrix, normals};
use ndarray::{Array1, Array2, Axis};
use scorethin_core::cluster::Clusters;
use scorethin_core::kernels::dot;
use scorethin_core::loss::cox::{
    CoxColumns, CoxLoss, CoxNoise, CoxVariance, RiskSets, RowKind, evaluate_each,
};
use scorethin_core::matrix::Dense;
use scorethin_core::objective::{Objective, Query};
use scorethin_core::{Context, Design, Mat, Standardization};

const COEF: [f64; 4] = [0.0, 0.5, -0.8, 0.2];
const POSITIONS: [usize; 3] = [1, 2, 3];

struct Sample {
    x: Array2<f64>,
    time: Vec<f64>,
    entry: Option<Vec<f64>>,
    event: Vec<bool>,
    strata: Vec<i64>,
    weights: Vec<f64>,
}

struct Definitions {
    loss: f64,
    hessian: Array2<f64>,
    residuals: Array2<f64>,
    centred: Array2<f64>,
    expected: Array1<f64>,
}

fn outer(vector: &Array1<f64>) -> Array2<f64> {
    Array2::from_shape_fn((3, 3), |(i, j)| vector[i] * vector[j])
}

impl Sample {
    /// Times are rounded to `grain`. The first 1,300 rows are one stratum, the others strata of `size`.
    fn new(rows: usize, grain: f64, size: usize) -> Self {
        Self {
            x: matrix(1, rows, 3, size == 2),
            time: normals(2, rows).iter().map(|t| (t.abs() / grain).ceil()).collect(),
            entry: None,
            event: normals(3, rows).iter().map(|&c| c < 0.5).collect(),
            strata: (0..rows).map(|i| if i < 1300 { 7 } else { ((i - 1300) / size) as i64 }).collect(),
            weights: normals(4, rows).iter().map(|&w| if w < -1.5 { 0.0 } else { w.exp() }).collect(),
        }
    }

    /// Entries tie with times, and nobody is at risk for a while after the time `gap`.
    fn entering(self, gap: f64) -> Self {
        let time: Vec<f64> = self.time.iter().map(|&t| if t > gap { t + 5.0 } else { t }).collect();
        let entry = |(&t, share): (&f64, f64)| {
            let entry = t - (share.abs() * t / 2.0).ceil();
            if t > gap { entry.max(gap + 4.0) } else { entry }
        };
        Self { entry: Some(time.iter().zip(normals(6, time.len())).map(entry).collect()), time, ..self }
    }

    fn with_loss<R>(&self, body: impl FnOnce(CoxLoss) -> R) -> R {
        let (stored, standardization) = (Dense::new(self.x.view()).unwrap(), Standardization::identity(3));
        let mut sets = RiskSets::new(
            &self.time,
            &self.event,
            Some(&self.strata),
            Some(&self.weights),
            Context::with_threads(2),
        )
        .unwrap();
        if let Some(entry) = &self.entry {
            sets = sets.entering(entry, &self.time).unwrap();
        }
        let design = Design::new(&stored, &standardization).unwrap();
        body(CoxLoss { design, sets: &Arc::new(sets), offset: None, total_weight: 2.0 })
    }

    fn definitions(&self, coef: [f64; 4]) -> Definitions {
        let Self { x, time, entry, event, strata, weights } = self;
        let (rows, eta) = (x.nrows(), x.dot(&Array1::from(coef[1..].to_vec())));
        let (mut loss, mut hessian, mut expected) = (0.0, Array2::zeros((3, 3)), Array1::zeros(rows));
        let (mut residuals, mut spreads) = (Array2::zeros((rows, 3)), Array2::zeros((rows, 3)));
        let risk: Vec<f64> = (0..rows).map(|i| weights[i] * eta[i].exp()).collect();
        for e in (0..rows).filter(|&e| event[e] && weights[e] > 0.0) {
            let is_tied =
                |i: usize| event[i] && weights[i] > 0.0 && (strata[i], time[i]) == (strata[e], time[e]);
            let tied: Vec<usize> = (0..rows).filter(|&i| is_tied(i)).collect();
            let count = tied.len() as f64;
            let (gone, weight) = (
                tied.partition_point(|&i| i < e) as f64 / count,
                tied.iter().map(|&i| weights[i]).sum::<f64>() / count,
            );
            let entered = |i: usize| entry.as_ref().is_none_or(|entry| entry[i] < time[e]);
            let at_risk = |i: usize| f64::from(strata[i] == strata[e] && time[i] >= time[e] && entered(i));
            let left = Array1::from_shape_fn(rows, |i| risk[i] * (at_risk(i) - gone * f64::from(is_tied(i))));
            let shares = &left / left.sum();
            let spread = x - &shares.dot(x);
            let weighted = &spread * &(weight * &shares).insert_axis(Axis(1));
            loss += weight * left.sum().ln() - weights[e] * eta[e];
            hessian += &weighted.t().dot(&spread);
            expected += &(weight * &shares);
            residuals -= &weighted;
            spreads += &weighted;
            tied.iter().for_each(|&i| residuals.row_mut(i).scaled_add(weights[i] / count, &spread.row(i)));
        }
        if entry.is_some() {
            let centred = spreads / expected.mapv(|e: f64| e.max(1e-300)).insert_axis(Axis(1));
            return Definitions { loss, hessian, residuals, centred, expected };
        }
        let mut centred = x.clone();
        for i in 0..rows {
            let shares = Array1::from_shape_fn(rows, |k| expected[k] * f64::from(strata[k] == strata[i]));
            centred.row_mut(i).scaled_add(-1.0 / shares.sum().max(1e-300), &shares.dot(x));
        }
        Definitions { loss, hessian, residuals, centred, expected }
    }
}

#[track_caller]
fn assert_matrix(found: &Mat<f64>, expected: &Array2<f64>) {
    expected.indexed_iter().for_each(|((i, j), &value)| assert_close(found[(i, j)], value, 1e-9));
}

fn check(sample: &Sample, loss: CoxLoss) {
    let Definitions { loss: value, hessian, residuals, centred, expected } = sample.definitions(COEF);
    let (rows, context) = (sample.x.nrows(), Context::with_threads(2));
    let found = loss.evaluate(Query::exact(&COEF, &POSITIONS), context).unwrap();
    assert_close(found.value, value / 2.0, 1e-12);
    assert_matrix(&found.hessian, &(&hessian / 2.0));
    (0..3).for_each(|j| assert_close(found.gradient[j], -residuals.column(j).sum() / 2.0, 1e-10));

    let fit = loss.at(&COEF, context).unwrap();
    let columns = CoxColumns { fit: &fit, design: loss.design, positions: &POSITIONS };
    let (z, held) = (normals(5, rows), |i: usize| f64::from(sample.weights[i] > 0.0));
    let combined = dot(&fit.combine_residuals(&z).unwrap(), &sample.x.column(1).to_vec());
    assert_close(combined, dot(&z, &residuals.column(1).to_vec()), 1e-10);
    let column = sample.x.column(1).to_vec();
    assert_close(dot(&fit.residuals(&column).unwrap(), &z), combined, 1e-10);
    assert_close(dot(&fit.curved(&column).unwrap(), &sample.x.column(2).to_vec()), hessian[(1, 2)], 1e-10);

    let clusters = Clusters::new(&(0..rows as i64).map(|i| i % 5).collect::<Vec<_>>(), 5).unwrap();
    for (kind, vectors) in [(RowKind::Residual, &residuals), (RowKind::Centred, &centred)] {
        let total = |(j, g)| (g..rows).step_by(5).map(|i| held(i) * z[i] * vectors[(i, j)]).sum();
        assert_matrix(
            &columns.totals(&clusters, kind, Some(&z), context).unwrap(),
            &Array2::from_shape_fn((3, 5), total),
        );
    }
    let part = |(k, g): (usize, usize)| {
        (g..rows).step_by(5).map(|i| expected[i] * centred[(i, k / 3)] * centred[(i, k % 3)]).sum()
    };
    assert_matrix(&columns.hessians(&clusters, context).unwrap(), &Array2::from_shape_fn((9, 5), part));

    let (added, factors) = (&sample.weights, z.iter().map(|z| z * z).collect::<Vec<_>>());
    let (pilot, at_pilot) = (&loss.at(&[0.3; 4], context).unwrap(), sample.definitions([0.3; 4]));
    let (rule, bread) =
        (CoxVariance { robust: 0.7, power: 2, floor: 0.5 }, Mat::<f64>::identity(3, 3) * 0.01);
    let found = columns
        .meat(&bread, rule, Some(CoxNoise { pilot, centred: added, residual: Some(&factors) }), context)
        .unwrap();
    let (mut own, mut noise, mut squares) = (Array2::zeros((3, 3)), Array2::zeros((3, 3)), 0.0);
    let leverages = columns.leverages(&bread, context).unwrap();
    for i in 0..rows {
        let (r, c) = (residuals.row(i).to_owned(), centred.row(i).to_owned());
        let leverage = (0.01 * expected[i] * c.dot(&c)).min(0.99);
        assert_close(leverages[i], leverage, 1e-9);
        let robust = 0.7 / (1.0 - leverage).powi(2);
        own += &(robust * outer(&r) + 0.5 * leverage * outer(&c));
        let (noise_r, noise_c) = (at_pilot.residuals.row(i).to_owned(), at_pilot.centred.row(i).to_owned());
        noise += &(factors[i] * outer(&noise_r) + added[i] * outer(&noise_c));
        squares += (1e-4 * (robust * r[2].powi(2) + factors[i] * noise_r[2].powi(2))).powi(2);
    }
    let alone = CoxColumns { fit: pilot, ..columns }.covariance(added, Some(&factors), context);
    assert_matrix(&alone.unwrap(), &noise);
    assert_matrix(&found.added, &noise);
    assert_matrix(&found.meat, &(own + noise));
    assert_close(found.squared_contributions[2] / squares, 1.0, 1e-9);
}

#[test]
fn every_sum_agrees_with_its_definition_with_ties_strata_and_weights() {
    // Few rows; no ties, and pairs; small ties; ties longer than a block, and two long strata.
    for (rows, grain, size) in [(40, 0.25, 1), (2000, 1e-9, 2), (1500, 0.01, 30), (2000, 1.0, 700)] {
        let sample = Sample::new(rows, grain, size);
        sample.with_loss(|loss| check(&sample, loss));
    }
}

#[test]
fn every_sum_agrees_with_its_definition_with_entry_times() {
    for (rows, grain, size) in [(40, 0.25, 1), (1500, 1e-6, 2), (1500, 0.01, 30), (1500, 1.0, 700)] {
        let sample = Sample::new(rows, grain, size).entering((0.7 / grain).ceil());
        sample.with_loss(|loss| check(&sample, loss));
    }
}

#[test]
fn predictors_far_apart_keep_their_digits() {
    for sample in [Sample::new(1400, 0.01, 30), Sample::new(1400, 0.01, 30).entering(70.0)] {
        for coef in [[0.0, 25.0, -5.0, 0.0], [0.0, 6.0, 0.0, 0.0]] {
            let (expected, context) = (sample.definitions(coef), Context::with_threads(1));
            let found =
                sample.with_loss(|loss| loss.evaluate(Query::exact(&coef, &POSITIONS), context).unwrap());
            assert_close(found.value, expected.loss / 2.0, 1e-12);
            assert_matrix(&found.hessian, &(expected.hessian / 2.0));
        }
    }
}

#[test]
fn neither_threads_nor_company_change_an_evaluation() {
    Sample::new(60_000, 0.001, 20_000).with_loss(|loss| {
        let queries = [
            Query::exact(&COEF, &POSITIONS),
            Query { exact: false, ..Query::exact(&[0.1; 4], &[1, 3]) },
            Query::value(&COEF),
        ];
        let together = evaluate_each(&queries.map(|query| (loss, query)), Context::with_threads(2)).unwrap();
        for (query, together) in queries.into_iter().zip(together) {
            let [one, three] =
                [1, 3].map(|threads| loss.evaluate(query, Context::with_threads(threads)).unwrap());
            assert_eq!(
                (one.value, &one.gradient, &one.hessian),
                (three.value, &three.gradient, &three.hessian)
            );
            assert_close(together.value, one.value, 1e-12);
            assert!((&together.hessian - &one.hessian).norm_max() <= 1e-12 * one.hessian.norm_max());
        }
    });
}
