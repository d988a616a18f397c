//! The partial likelihood at one linear predictor, and the vectors over the rows that it gives.

use std::sync::Arc;

use super::risk_sets::{RiskSets, Tie};
use crate::Result;
use crate::kernels::elementary::multiply_by_exp;

/// A weighted sum of logarithms. Runs of equal weight take one logarithm of their product.
#[derive(Default)]
struct LogSum {
    sum: f64,
    weight: f64,
    product: f64,
}

impl LogSum {
    fn add(&mut self, weight: f64, value: f64) {
        let product = self.product * value;
        if weight == self.weight && (1e-250..1e250).contains(&product) {
            self.product = product;
        } else {
            *self = Self { sum: self.total(), weight, product: value };
        }
    }

    fn total(&self) -> f64 {
        if self.weight == 0.0 { self.sum } else { self.sum + self.weight * self.product.ln() }
    }
}

/// Predictors within this of each other can share one unit of risk, and their squares stay in range.
const NARROW_RANGE: f64 = 60.0;

/// Shifts the sorted predictors so that no risk overflows or vanishes. Returns each tie's decay.
fn shift_into_range(ties: &[Tie], eta: &mut [f64]) -> Vec<f64> {
    if let Some(&first) = eta.first()
        && eta.iter().all(|x| (x - first).abs() <= NARROW_RANGE / 2.0)
    {
        eta.iter_mut().for_each(|x| *x -= first);
        return ties[1..].iter().map(|next| f64::from(!next.opens_stratum)).chain([0.0]).collect();
    }
    // Each risk is relative to the largest in its tie's risk set.
    let (mut decays, mut later) = (vec![0.0; ties.len()], f64::NEG_INFINITY);
    for (tie, decay) in ties.iter().zip(&mut decays).rev() {
        let top = eta[tie.places.clone()].iter().fold(later, |top, &x| if x > top { x } else { top });
        eta[tie.places.clone()].iter_mut().for_each(|x| *x -= top);
        *decay = if top == later { 1.0 } else { (later - top).exp() };
        later = if tie.opens_stratum { f64::NEG_INFINITY } else { top };
    }
    decays
}

/// The partial likelihood at one linear predictor. Vectors are in sorted order.
pub struct CoxFit {
    pub(super) sets: Arc<RiskSets>,
    /// For each tie, the next one's unit of risk in its own; zero at the end of a stratum.
    pub(super) decays: Vec<f64>,
    pub(super) risk: Vec<f64>,
    pub(super) denominators: Vec<f64>,
    pub(super) expected: Vec<f64>,
    /// Minus the log partial likelihood.
    pub loss: f64,
}

impl CoxFit {
    pub fn new(sets: Arc<RiskSets>, eta: &[f64]) -> Result<Self> {
        let mut relative = sets.sorted(eta)?;
        let decays = shift_into_range(&sets.ties, &mut relative);
        let mut risk = sets.weights.clone();
        multiply_by_exp(&mut risk, &relative);
        let mut fit = Self { sets, decays, risk, denominators: Vec::new(), expected: Vec::new(), loss: 0.0 };
        fit.denominators = fit.risk_sums(&fit.risk);
        fit.expected = fit.exposures(|tie, place| tie.mean_event_weight / fit.denominators[place]);
        fit.expected.iter_mut().zip(&fit.risk).for_each(|(hazard, risk)| *hazard *= risk);
        let mut logarithms = LogSum::default();
        for tie in &fit.sets.ties {
            for place in tie.event_places() {
                logarithms.add(tie.mean_event_weight, fit.denominators[place]);
                fit.loss -= fit.sets.weights[place] * relative[place];
            }
        }
        fit.loss += logarithms.total();
        Ok(fit)
    }

    /// At each event's place, the sum of `values` over its risk set.
    fn risk_sums(&self, values: &[f64]) -> Vec<f64> {
        let (mut sums, mut at_risk) = (vec![0.0; values.len()], 0.0);
        for (tie, decay) in self.sets.ties.iter().zip(&self.decays).rev() {
            at_risk = decay * at_risk + values[tie.places.clone()].iter().sum::<f64>();
            if tie.events == 1 {
                sums[tie.places.start] = at_risk;
                continue;
            }
            let tied: f64 = values[tie.event_places()].iter().sum();
            tie.turns().for_each(|(place, gone)| sums[place] = at_risk - gone * tied);
        }
        sums
    }

    /// The transpose of `risk_sums`: for each row, the sum over the events at which it is at risk.
    fn exposures(&self, at_event: impl Fn(&Tie, usize) -> f64) -> Vec<f64> {
        let (mut sums, mut running) = (vec![0.0; self.risk.len()], 0.0);
        for (tie, decay) in self.sets.ties.iter().zip(&self.decays) {
            let mut missed = 0.0;
            for (place, gone) in tie.turns() {
                let value = at_event(tie, place);
                running += value;
                missed += gone * value;
            }
            for (k, sum) in sums[tie.places.clone()].iter_mut().enumerate() {
                *sum = if k < tie.events { running - missed } else { running };
            }
            running *= decay;
        }
        sums
    }

    /// Each row's observed less its expected events times `factor`, plus `extra`. Both take its place.
    fn martingale(&self, factor: impl Fn(usize) -> f64, extra: impl Fn(usize) -> f64) -> Vec<f64> {
        self.sets.unsorted(|place| {
            (self.sets.observed(place) - self.expected[place]) * factor(place) + extra(place)
        })
    }

    /// Minus the loss's derivative in each row's predictor: the martingale residuals.
    pub fn score(&self) -> Vec<f64> {
        self.martingale(|_| 1.0, |_| 0.0)
    }

    /// Each row's expected number of events, an upper bound of the second derivative.
    pub fn expected_events(&self) -> Vec<f64> {
        self.sets.unsorted(|place| self.expected[place])
    }

    /// At each event's place, the mean of the sorted `x` over its risk set.
    fn risk_means(&self, x: &[f64]) -> Vec<f64> {
        let weighted: Vec<f64> = x.iter().zip(&self.risk).map(|(x, risk)| x * risk).collect();
        let sums = self.risk_sums(&weighted);
        sums.iter().zip(&self.denominators).map(|(sum, total)| sum / total.max(f64::MIN_POSITIVE)).collect()
    }

    /// At each event's place, the mean of `value` over the events tied with it; zero elsewhere.
    fn tie_means(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut means = vec![0.0; self.risk.len()];
        for tie in self.sets.ties.iter().filter(|tie| tie.events > 0) {
            means[tie.event_places()].fill(tie.event_places().map(&value).sum::<f64>() / tie.events as f64);
        }
        means
    }

    /// The vector `u` such that, for any column `x`, `u · x` is `z` times the score residuals of `x`.
    pub fn combine_residuals(&self, z: &[f64]) -> Result<Vec<f64>> {
        let z = self.sets.sorted(z)?;
        let (means, at_event) =
            (self.risk_means(&z), self.tie_means(|place| self.sets.weights[place] * z[place]));
        let shares = self.exposures(|tie, place| {
            (at_event[place] - tie.mean_event_weight * means[place]) / self.denominators[place]
        });
        Ok(self.martingale(|place| z[place], |place| -self.risk[place] * shares[place]))
    }
}
