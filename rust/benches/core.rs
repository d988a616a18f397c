//! The kernels and the solver. Throughput is in bytes of X, so a pass can be set against a plain read.

#[path = "../core/tests/core/common.rs"]
mod common;

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use common::{lasso_weights, matrix, mean_loss, normals, outcomes};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use scorethin_core::design::Squares;
use scorethin_core::linalg::Cholesky;
use scorethin_core::loss::cox::{CoxColumns, CoxLoss, CoxVariance, RiskSets};
use scorethin_core::loss::{Derivatives, Family};
use scorethin_core::matrix::{ColumnCopies, Dense, Matrix, Mixed, Separate, Sparse};
use scorethin_core::noise::{self, Blend, Draw, Forms, ModelVariance};
use scorethin_core::normals::fill;
use scorethin_core::objective::{Objective, Query};
use scorethin_core::pass::Fold;
use scorethin_core::penalty::Penalty;
use scorethin_core::row_sum::{RowSum, evaluate_each};
use scorethin_core::sandwich::{Fit, RowVariance, meats};
use scorethin_core::solver::{Point, Settings, minimize, path};
use scorethin_core::{Context, Design, Mat, Standardization, kernels, moments};

const FAMILIES: [(&str, Family); 3] = [
    ("gaussian", Family::Gaussian { center: 0.0 }),
    ("binomial", Family::Binomial),
    ("poisson", Family::Poisson),
];

fn losses(criterion: &mut Criterion) {
    let (eta, y, mut out) = (normals(1, 512), [1.0; 512], [[0.0; 512]; 4]);
    let mut group = criterion.benchmark_group("loss");
    group.throughput(Throughput::Elements(512));
    for (name, family) in FAMILIES {
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let [loss, score, curvature, third] = black_box(&mut out);
                family.derivatives(&eta, &y, None, Derivatives { loss, score, curvature, third });
            });
        });
    }
}

fn draws(criterion: &mut Criterion) {
    let mut out = vec![0.0; 32_768];
    criterion.bench_function("normals", |bencher| {
        bencher.iter(|| fill(vec![(&mut out, [1, 2, 3])], Context::with_threads(1)).unwrap());
    });
}

fn factors(criterion: &mut Criterion) {
    for size in [40, 500, 2_000] {
        let matrix = Mat::from_fn(size, size, |i, j| if i == j { 1.0 } else { 0.3 });
        criterion
            .bench_function(&format!("cholesky/{size}"), |bencher| bencher.iter(|| Cholesky::new(&matrix)));
    }
}

fn passes_and_solver(criterion: &mut Criterion) {
    let context = Context::with_threads(1);
    for ((rows, width), fortran) in [(1_000, 40), (200_000, 100), (40_000, 500)]
        .into_iter()
        .flat_map(|shape| [(shape, false), (shape, true)])
    {
        let x = matrix(1, rows, width, fortran);
        let (stored, standardization) = (Dense::new(x.view()).unwrap(), Standardization::identity(width));
        let design = Design::new(&stored, &standardization).unwrap();
        let (all, zeros, coef) =
            ((0..=width).collect::<Vec<_>>(), vec![0.0; width + 1], vec![0.01; width + 1]);
        let few: Vec<usize> = (0..=width).step_by(width / 12).collect();
        let mut sparse_coef = zeros.clone();
        few.iter().for_each(|&j| sparse_coef[j] = 0.01);
        let y = outcomes(Family::Binomial, &x);
        let loss = mean_loss(design, Family::Binomial, &y);

        let mut group =
            criterion.benchmark_group(format!("{rows}x{width}{}", if fortran { "F" } else { "C" }));
        group.throughput(Throughput::Bytes(8 * x.len() as u64));
        let mut time = |name: &str, body: &dyn Fn()| {
            group.bench_function(name, |bencher| bencher.iter(body));
        };
        time("read", &|| {
            black_box(kernels::sum(x.as_slice_memory_order().unwrap()));
        });
        time("moments", &|| drop(moments::moments(&stored, None, &y, context).unwrap()));
        time("gradient", &|| {
            drop(loss.evaluate(Query { gradient: &all, ..Query::value(&coef) }, context).unwrap())
        });
        time("hessian", &|| drop(loss.evaluate(Query::exact(&coef, &all), context).unwrap()));
        time("working set", &|| drop(loss.evaluate(Query::exact(&sparse_coef, &few), context).unwrap()));
        let (bread, rule) = (
            Mat::<f64>::identity(few.len(), few.len()) / rows as f64,
            RowVariance { robust: 1.0, power: 2, ..RowVariance::default() },
        );
        let fit =
            Fit { source: loss.source, coef: &sparse_coef, positions: &few, bread: &bread, variance: rule };
        time("sandwich", &|| drop(meats(design, &[fit], context).unwrap()));
        let (inverse, draws) = (vec![1.0 / rows as f64; width + 1], normals(4, rows));
        time("noise", &|| {
            let (forms, mut rows) =
                (Forms::Squares(Squares::new(design, &all, &inverse).unwrap().into()), draws.clone());
            let blend = Blend { trust: 0.9, model: ModelVariance::Binary { peak: 0.25 } };
            let draw = Draw::new(design, (loss.source, &coef), forms, blend, &mut rows).unwrap();
            drop(noise::draw(design, &[draw], context).unwrap());
        });
        let copies = ColumnCopies::default();
        let copied = Dense::new(x.view()).unwrap().with_copies(&copies);
        let narrow = RowSum { design: Design::new(&copied, &standardization).unwrap(), ..loss };
        time("copied working set", &|| {
            drop(narrow.evaluate(Query::exact(&sparse_coef, &few), context).unwrap())
        });
        let gradient = Query { gradient: &all, ..Query::value(&coef) };
        for count in [10, 32] {
            let asked = vec![(loss, gradient); count];
            time(&format!("{count} gradients"), &|| drop(evaluate_each(&asked, context).unwrap()));
        }
        let codes: Vec<i64> = (0..rows as i64).map(|row| row % 10).collect();
        for (name, inside, query) in
            [("10 folds", false, gradient), ("10 held-out losses", true, Query::value(&coef))]
        {
            let on = |code| (RowSum { fold: Some(Fold { codes: &codes, code, inside }), ..loss }, query);
            let asked: Vec<_> = (0..10).map(on).collect();
            time(name, &|| drop(evaluate_each(&asked, context).unwrap()));
        }
        let (ones, lams): (_, Vec<f64>) =
            (lasso_weights(1.0, width), (0..30).map(|k| 0.1 * 0.9_f64.powi(k)).collect());
        let (penalty, start) = (Penalty::new(&ones, &zeros, &zeros, &[]).unwrap(), Point::new(zeros.clone()));
        time("path", &|| path(&loss, &penalty, &lams, &start, Settings::default(), context, |_| ()).unwrap());
        time("10 sandwiches", &|| drop(meats(design, &[fit; 10], context).unwrap()));
        let event: Vec<bool> = y.iter().map(|&y| y > 0.0).collect();
        let stop = normals(2, rows);
        let start: Vec<f64> = stop.iter().zip(normals(3, rows)).map(|(t, span)| t - span.exp()).collect();
        for (name, stratum, late) in
            [("cox", rows, false), ("paired cox", 2, false), ("late cox", rows, true)]
        {
            let strata: Vec<i64> = (0..rows).map(|i| (i / stratum) as i64).collect();
            let sort = || {
                let sets = RiskSets::new(&stop, &event, Some(&strata), None, context).unwrap();
                if late { sets.entering(&start, &stop).unwrap() } else { sets }
            };
            time(&format!("{name} sort"), &|| drop(sort()));
            let sets = Arc::new(sort());
            let cox = CoxLoss { design, sets: &sets, offset: None, total_weight: rows as f64 };
            time(&format!("{name} gradient"), &|| drop(cox.evaluate(gradient, context).unwrap()));
            time(&format!("{name} working set"), &|| {
                drop(cox.evaluate(Query::exact(&sparse_coef, &few), context).unwrap())
            });
            let columns =
                CoxColumns { fit: &cox.at(&sparse_coef, context).unwrap(), design, positions: &few };
            let rule = CoxVariance { robust: 1.0, power: 2, ..CoxVariance::default() };
            time(&format!("{name} sandwich"), &|| drop(columns.meat(&bread, rule, None, context).unwrap()));
        }
        for (name, family) in FAMILIES {
            let (y, l1) = (
                outcomes(family, &x),
                lasso_weights((2.0 * (width as f64).ln() / rows as f64).sqrt(), width),
            );
            let (loss, penalty) =
                (mean_loss(design, family, &y), Penalty::new(&l1, &zeros, &zeros, &[]).unwrap());
            let start = Point::new(zeros.clone());
            time(&format!("lasso {name}"), &|| {
                drop(minimize(&loss, &penalty, &start, Settings::default(), context).unwrap())
            });
        }
    }
}

/// A sparse matrix of 2,000 columns, and 50 numbers beside two factors.
fn sparse_and_mixed(criterion: &mut Criterion) {
    let (rows, context) = (200_000, Context::with_threads(1));
    // Each row has one entry between each two of the edges.
    let compressed = |edges: &[usize]| {
        let count = edges.len() - 1;
        let values = normals(3, rows * count);
        let column = |(k, x): (usize, &f64)| {
            edges[k % count] + (1e6 * x.abs()) as usize % (edges[k % count + 1] - edges[k % count])
        };
        let columns: Vec<i64> = values.iter().enumerate().map(column).map(|j| j as i64).collect();
        (values, columns, (0..=rows).map(|row| (row * count) as i64).collect::<Vec<_>>())
    };
    let (wide, factors) =
        (compressed(&(0..=2_000).step_by(100).collect::<Vec<_>>()), compressed(&[50, 550, 590]));
    let (x, at) = (matrix(1, rows, 50, true), (0..50).collect::<Vec<_>>());
    let coded = Sparse::new(&factors.0, &factors.1, &factors.2, 590).unwrap();
    let sparse = Sparse::new(&wide.0, &wide.1, &wide.2, 2_000).unwrap();
    let numbers: Vec<&[f64]> = x.columns().into_iter().map(|column| column.to_slice().unwrap()).collect();
    let mixed = Mixed::new(Separate::new(&numbers, x.nrows()).unwrap(), &at, coded).unwrap();
    let y = outcomes(Family::Binomial, &x);
    for (name, stored) in [("sparse", &sparse as &dyn Matrix), ("mixed", &mixed)] {
        let width = stored.shape().1;
        let standardization = Standardization::identity(width);
        let loss = mean_loss(Design::new(stored, &standardization).unwrap(), Family::Binomial, &y);
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(rows as u64));
        group.bench_function("moments", |bencher| {
            bencher.iter(|| moments::moments(stored, None, &y, context).unwrap())
        });
        for (case, spacing, with_hessian) in
            [("gradient", 1, false), ("hessian", 1, true), ("working set", width / 20, true)]
        {
            let (positions, mut coef) =
                ((0..=width).step_by(spacing).collect::<Vec<_>>(), vec![0.0; width + 1]);
            positions.iter().for_each(|&j| coef[j] = 0.01);
            let query = Query {
                hessian: if with_hessian { &positions } else { &[] },
                ..Query::exact(&coef, &positions)
            };
            group.bench_function(case, |bencher| bencher.iter(|| loss.evaluate(query, context).unwrap()));
        }
        let (all, zeros) = (Vec::from_iter(0..=width), vec![0.0; width + 1]);
        let query = Query { hessian: &all, ..Query::value(&zeros) };
        group.bench_function("sampled hessian", |bencher| {
            bencher.iter(|| loss.evaluate(query, context).unwrap())
        });
    }
}

fn quick() -> Criterion {
    Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1))
}

criterion_group!(name = benches; config = quick(); targets = losses, draws, factors, passes_and_solver, sparse_and_mixed);
criterion_main!(benches);
