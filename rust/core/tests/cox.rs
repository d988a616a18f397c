//! The linear maps of Cox's partial likelihood against numerical derivatives and each other.

mod common;

use std::sync::Arc;

use common::{assert_close, normals};
use scorethin_core::kernels::dot;
use scorethin_core::loss::cox::{CoxFit, RiskSets};

#[test]
fn derivatives_and_residuals_agree_with_ties_strata_and_weights() {
    let [time, censoring, weights, eta, x, z] = [1, 2, 3, 4, 5, 6].map(|seed| normals(seed, 90));
    let time: Vec<f64> = time.iter().map(|t| (4.0 * t.abs()).ceil()).collect();
    let event: Vec<bool> = censoring.iter().map(|&c| c < 0.5).collect();
    let (strata, weights): (Vec<i64>, Vec<f64>) = (0..90).map(|i| (i as i64 % 2, weights[i].exp())).unzip();
    let sets = Arc::new(RiskSets::new(&time, &event, Some(&strata), Some(&weights)).unwrap());
    let [below, fit, above] = [-1e-5, 0.0, 1e-5].map(|step| {
        let moved: Vec<f64> = eta.iter().zip(&x).map(|(eta, x)| eta + step * x).collect();
        CoxFit::new(Arc::clone(&sets), &moved).unwrap()
    });

    let (score, residuals) = (dot(&fit.score(), &x), fit.score_residuals(&x).unwrap());
    assert_close((below.loss - above.loss) / 2e-5, score, 1e-7);
    assert_close(residuals.iter().sum(), score, 1e-12);
    let slope = (dot(&below.score(), &z) - dot(&above.score(), &z)) / 2e-5;
    assert_close(dot(&fit.curvature_product(&x).unwrap(), &z), slope, 1e-7);
    assert_close(dot(&fit.combine_residuals(&z).unwrap(), &x), dot(&residuals, &z), 1e-12);
}
