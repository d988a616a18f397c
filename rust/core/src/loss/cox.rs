//! Cox's partial likelihood with right censoring, strata, weights and Efron's treatment of ties.
//!
//! Every operation is a running sum along the rows in order of time, so its cost is linear.

use std::ops::Range;
use std::sync::Arc;

use crate::error::check_length;
use crate::kernels::elementary::multiply_by_exp;
use crate::{Error, Result};

/// Tied events and the rows censored from then until the next event, as places in the sorted order.
struct Tie {
    places: Range<usize>,
    events: usize,
    mean_event_weight: f64,
    opens_stratum: bool,
}

impl Tie {
    /// For each event, its place and the share of the tied events that has left the risk set.
    fn turns(&self) -> impl Iterator<Item = (usize, f64)> {
        (0..self.events).map(|turn| (self.places.start + turn, turn as f64 / self.events as f64))
    }

    fn event_places(&self) -> Range<usize> {
        self.places.start..self.places.start + self.events
    }
}

pub struct RiskSets {
    order: Vec<usize>,
    weights: Vec<f64>,
    ties: Vec<Tie>,
}

impl RiskSets {
    pub fn new(
        time: &[f64],
        event: &[bool],
        strata: Option<&[i64]>,
        weights: Option<&[f64]>,
    ) -> Result<Self> {
        let rows = time.len();
        check_length("event", event.len(), rows)?;
        check_length("strata", strata.map_or(rows, <[i64]>::len), rows)?;
        check_length("weights", weights.map_or(rows, <[f64]>::len), rows)?;
        if !time.iter().all(|t| t.is_finite()) {
            return Err(Error::Invalid("times must be finite".into()));
        }
        // Integers that sort as the times do; adding zero makes -0.0 tie with 0.0.
        let rank = |time: f64| {
            let bits = (time + 0.0).to_bits() as i64;
            if bits < 0 { bits ^ i64::MAX } else { bits }
        };
        let held = (0..rows).filter(|&i| weights.is_none_or(|weights| weights[i] > 0.0));
        let mut keys: Vec<_> =
            held.map(|i| (strata.map_or(0, |strata| strata[i]), rank(time[i]), !event[i], i)).collect();
        keys.sort_unstable();
        let order: Vec<usize> = keys.iter().map(|key| key.3).collect();
        let weights: Vec<f64> = order.iter().map(|&i| weights.map_or(1.0, |weights| weights[i])).collect();
        let (mut ties, mut start) = (Vec::<Tie>::new(), 0);
        for run in keys.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let events = run.partition_point(|key| !key.2);
            let mean_event_weight = weights[start..start + events].iter().sum::<f64>() / events.max(1) as f64;
            let opens_stratum = start == 0 || keys[start - 1].0 != run[0].0;
            match ties.last_mut().filter(|_| events == 0 && !opens_stratum) {
                Some(earlier) => earlier.places.end += run.len(),
                None => ties.push(Tie {
                    places: start..start + run.len(),
                    events,
                    mean_event_weight,
                    opens_stratum,
                }),
            }
            start += run.len();
        }
        Ok(Self { order, weights, ties })
    }

    fn sorted(&self, values: &[f64]) -> Result<Vec<f64>> {
        let too_short = || Error::Invalid("a vector over the rows is too short".into());
        self.order.iter().map(|&i| values.get(i).copied().ok_or_else(too_short)).collect()
    }

    fn unsorted(&self, rows: usize, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut values = vec![0.0; rows];
        self.order.iter().enumerate().for_each(|(place, &i)| values[i] = value(place));
        values
    }
}

/// The partial likelihood at one linear predictor. Vectors are in sorted order.
pub struct CoxFit {
    sets: Arc<RiskSets>,
    rows: usize,
    /// For each tie, the next one's unit of risk in its own; zero at the end of a stratum.
    decays: Vec<f64>,
    risk: Vec<f64>,
    denominators: Vec<f64>,
    expected: Vec<f64>,
    martingale: Vec<f64>,
    /// Minus the log partial likelihood.
    pub loss: f64,
}

impl CoxFit {
    pub fn new(sets: Arc<RiskSets>, eta: &[f64]) -> Result<Self> {
        // Each risk is relative to the largest in its tie's risk set, so none overflows or swamps.
        let (mut relative, mut decays) = (sets.sorted(eta)?, vec![0.0; sets.ties.len()]);
        let mut later = f64::NEG_INFINITY;
        for (tie, decay) in sets.ties.iter().zip(&mut decays).rev() {
            let top =
                relative[tie.places.clone()].iter().fold(later, |top, &x| if x > top { x } else { top });
            relative[tie.places.clone()].iter_mut().for_each(|x| *x -= top);
            *decay = if top == later { 1.0 } else { (later - top).exp() };
            later = if tie.opens_stratum { f64::NEG_INFINITY } else { top };
        }
        let mut risk = sets.weights.clone();
        multiply_by_exp(&mut risk, &relative);
        let mut fit = Self {
            sets,
            rows: eta.len(),
            decays,
            risk,
            denominators: Vec::new(),
            expected: Vec::new(),
            martingale: Vec::new(),
            loss: 0.0,
        };
        fit.denominators = fit.risk_sums(&fit.risk);
        fit.expected = fit.exposures(|tie, place| tie.mean_event_weight / fit.denominators[place]);
        fit.expected.iter_mut().zip(&fit.risk).for_each(|(hazard, risk)| *hazard *= risk);
        fit.martingale = fit.expected.iter().map(|expected| -expected).collect();
        for tie in &fit.sets.ties {
            for place in tie.event_places() {
                let weight = fit.sets.weights[place];
                fit.martingale[place] += weight;
                fit.loss += tie.mean_event_weight * fit.denominators[place].ln() - weight * relative[place];
            }
        }
        Ok(fit)
    }

    /// At each event's place, the sum of `values` over its risk set.
    fn risk_sums(&self, values: &[f64]) -> Vec<f64> {
        let (mut sums, mut at_risk) = (vec![0.0; values.len()], 0.0);
        for (tie, decay) in self.sets.ties.iter().zip(&self.decays).rev() {
            at_risk = decay * at_risk + values[tie.places.clone()].iter().sum::<f64>();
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

    /// Minus the loss's derivative in each row's predictor: the martingale residuals.
    pub fn score(&self) -> Vec<f64> {
        self.sets.unsorted(self.rows, |place| self.martingale[place])
    }

    /// Each row's expected number of events, an upper bound of the second derivative.
    pub fn expected_events(&self) -> Vec<f64> {
        self.sets.unsorted(self.rows, |place| self.expected[place])
    }

    /// At each event's place, the mean of the sorted `x` over its risk set.
    fn risk_means(&self, x: &[f64]) -> Vec<f64> {
        let weighted: Vec<f64> = x.iter().zip(&self.risk).map(|(x, risk)| x * risk).collect();
        let sums = self.risk_sums(&weighted);
        sums.iter().zip(&self.denominators).map(|(sum, total)| sum / total.max(f64::MIN_POSITIVE)).collect()
    }

    fn expected_means(&self, means: &[f64]) -> Vec<f64> {
        self.exposures(|tie, place| tie.mean_event_weight * means[place] / self.denominators[place])
    }

    /// At each event's place, the mean of `value` over the events tied with it; zero elsewhere.
    fn tie_means(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut means = vec![0.0; self.risk.len()];
        for tie in self.sets.ties.iter().filter(|tie| tie.events > 0) {
            means[tie.event_places()].fill(tie.event_places().map(&value).sum::<f64>() / tie.events as f64);
        }
        means
    }

    /// The loss's Hessian in the predictor, times the column `x`.
    pub fn curvature_product(&self, x: &[f64]) -> Result<Vec<f64>> {
        let x = self.sets.sorted(x)?;
        let centres = self.expected_means(&self.risk_means(&x));
        Ok(self.sets.unsorted(self.rows, |k| self.expected[k] * x[k] - self.risk[k] * centres[k]))
    }

    /// Each row's contribution to the score of the column `x`.
    pub fn score_residuals(&self, x: &[f64]) -> Result<Vec<f64>> {
        let x = self.sets.sorted(x)?;
        let means = self.risk_means(&x);
        let (centres, at_event) = (self.expected_means(&means), self.tie_means(|place| means[place]));
        Ok(self.sets.unsorted(self.rows, |k| {
            self.martingale[k] * x[k] - self.sets.weights[k] * at_event[k] + self.risk[k] * centres[k]
        }))
    }

    /// The transpose of `score_residuals`: `u` such that `u · x = z · score_residuals(x)` for all `x`.
    pub fn combine_residuals(&self, z: &[f64]) -> Result<Vec<f64>> {
        let z = self.sets.sorted(z)?;
        let (means, at_event) =
            (self.risk_means(&z), self.tie_means(|place| self.sets.weights[place] * z[place]));
        let shares = self.exposures(|tie, place| {
            (at_event[place] - tie.mean_event_weight * means[place]) / self.denominators[place]
        });
        Ok(self.sets.unsorted(self.rows, |k| self.martingale[k] * z[k] - self.risk[k] * shares[k]))
    }
}
