//! The partial likelihood at one linear predictor, and the vectors over the rows that it gives.

use std::sync::Arc;

use super::intervals::{Intervals, NodeUnits};
use super::risk_sets::{RiskSets, Tie};
use super::risks::{Risks, sum_of_logarithms};
use super::units::Units;
use crate::kernels::vectorized;
use crate::{Context, Result};

#[inline(always)]
fn accumulate(running: &mut f64, value: &mut f64) {
    *running += *value;
    *value = *running;
}

/// The partial likelihood at one linear predictor. Vectors are in sorted order.
pub struct CoxFit {
    pub(super) sets: Arc<RiskSets>,
    pub(super) units: Arc<Units>,
    node_units: Option<NodeUnits>,
    /// In the unit of the row's own tie.
    pub(super) risk: Vec<f64>,
    /// At each event's place, the risk of its risk set. The other places mean nothing.
    pub(super) denominators: Vec<f64>,
    pub(super) expected: Vec<f64>,
    /// Minus the log partial likelihood.
    pub loss: f64,
}

impl CoxFit {
    pub fn new(sets: Arc<RiskSets>, eta: &[f64], context: Context) -> Result<Self> {
        let Risks { units, node_units, risk, of_events } = Risks::new(&sets, eta, context)?;
        let (denominators, expected) = (Vec::new(), Vec::new());
        let mut fit = Self { sets, units, node_units, risk, denominators, expected, loss: 0.0 };
        fit.denominators = fit.risk_sums(|_| 1.0);
        // Neither can be shared out, but each can have a thread.
        let (expected, logarithms) = context.unless_brief(fit.risk.len()).join(
            || fit.exposures(fit.event_weights()),
            || sum_of_logarithms(&fit.sets, &fit.denominators),
        )?;
        (fit.expected, fit.loss) = (expected, logarithms - of_events);
        Ok(fit)
    }

    pub(super) fn intervals(&self) -> Option<Intervals<'_>> {
        let spans = self.sets.spans.as_deref()?;
        Some(Intervals { sets: &self.sets, spans, risk: &self.risk, units: self.node_units.as_ref() })
    }

    /// At each event's place, the sum of risk times `value` over its risk set.
    fn risk_sums(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums: Vec<f64> = self.risk.iter().enumerate().map(|(place, r)| r * value(place)).collect();
        let tied: Vec<f64> =
            self.sets.shared_ties().map(|tie| sums[tie.event_places()].iter().sum()).collect();
        if let Some(intervals) = self.intervals() {
            let at_risk = intervals.risk_sums(|place| [value(place)]);
            self.sets.ties.iter().zip(at_risk).for_each(|(tie, [sum])| sums[tie.places.start] = sum);
        } else {
            let mut at_risk = 0.0;
            for (places, decay) in self.units.runs.iter().rev() {
                at_risk *= decay;
                sums[places.clone()].iter_mut().rev().for_each(|sum| accumulate(&mut at_risk, sum));
            }
        }
        for (tie, tied) in self.sets.shared_ties().zip(tied) {
            let at_risk = sums[tie.places.start];
            tie.turns().for_each(|(place, gone)| sums[place] = at_risk - gone * tied);
        }
        sums
    }

    /// For each row, the sum over events of their `values` times its share of their risk sets.
    ///
    /// `values` must be zero where there is no event.
    fn exposures(&self, mut values: Vec<f64>) -> Vec<f64> {
        let pairs = values.iter_mut().zip(&self.denominators);
        vectorized(
            #[inline(always)]
            || pairs.for_each(|(x, total)| *x /= total.max(f64::MIN_POSITIVE)),
        );
        let missed = |tie: &Tie| tie.turns().map(|(place, gone)| gone * values[place]).sum();
        let missed: Vec<f64> = self.sets.shared_ties().map(missed).collect();
        if let Some(intervals) = self.intervals() {
            let tree = intervals.tree(|t| [values[self.sets.ties[t].event_places()].iter().sum()]);
            values.iter_mut().enumerate().for_each(|(place, x)| [*x] = intervals.exposure(&tree, place));
        } else {
            // Tied events all see the whole of their tie.
            for events in self.sets.shared_ties().map(Tie::event_places) {
                values[events.start] = values[events.clone()].iter_mut().map(std::mem::take).sum();
            }
            let mut running = 0.0;
            for (places, decay) in &self.units.runs {
                for (x, risk) in values[places.clone()].iter_mut().zip(&self.risk[places.clone()]) {
                    running += *x;
                    *x = running * risk;
                }
                running *= decay;
            }
        }
        for (tie, missed) in self.sets.shared_ties().zip(missed) {
            tie.event_places().for_each(|place| values[place] -= self.risk[place] * missed);
        }
        values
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

    /// The same in sorted order.
    pub(super) fn sorted_score(&self) -> Vec<f64> {
        let rows = self.sets.weights.iter().zip(&self.sets.is_event).zip(&self.expected);
        rows.map(|((weight, &event), expected)| weight * f64::from(event) - expected).collect()
    }

    /// Each row's expected number of events, an upper bound of the second derivative.
    pub fn expected_events(&self) -> Vec<f64> {
        self.sets.unsorted(|place| self.expected[place])
    }

    /// At each event's place, the mean of the sorted `x` over its risk set; zero elsewhere.
    fn risk_means(&self, x: &[f64]) -> Vec<f64> {
        let mut means = self.risk_sums(|place| x[place]);
        for ((mean, total), &event) in means.iter_mut().zip(&self.denominators).zip(&self.sets.is_event) {
            *mean = if event { *mean / total.max(f64::MIN_POSITIVE) } else { 0.0 };
        }
        means
    }

    /// `value` at each place, where tied events all get their mean.
    fn tie_means(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        self.averaged_in_ties((0..self.risk.len()).map(value).collect())
    }

    /// The events' weights in the likelihood.
    fn event_weights(&self) -> Vec<f64> {
        self.averaged_in_ties(self.sets.all_observed())
    }

    fn averaged_in_ties(&self, mut means: Vec<f64>) -> Vec<f64> {
        for tie in self.sets.shared_ties() {
            let mean = means[tie.event_places()].iter().sum::<f64>() / tie.events as f64;
            means[tie.event_places()].fill(mean);
        }
        means
    }

    /// At each event's place, its weight in the likelihood times its value.
    fn weighted(&self, values: &[f64]) -> Vec<f64> {
        let mut weights = self.event_weights();
        weights.iter_mut().zip(values).for_each(|(weight, value)| *weight *= value);
        weights
    }

    /// The loss's second derivative in the rows' predictors, times `x`.
    pub fn curved(&self, x: &[f64]) -> Result<Vec<f64>> {
        let x = self.sets.sorted(x)?;
        let centres = self.exposures(self.weighted(&self.risk_means(&x)));
        Ok(self.sets.unsorted(|place| self.expected[place] * x[place] - centres[place]))
    }

    /// Each row's contribution to the score of the column `x`.
    pub fn residuals(&self, x: &[f64]) -> Result<Vec<f64>> {
        let x = self.sets.sorted(x)?;
        let means = self.risk_means(&x);
        let (centres, own) = (self.exposures(self.weighted(&means)), self.tie_means(|place| means[place]));
        Ok(self.martingale(|place| x[place], |place| centres[place] - self.sets.observed(place) * own[place]))
    }

    /// The vector `u` such that, for any column `x`, `u · x` is `z` times the score residuals of `x`.
    pub fn combine_residuals(&self, z: &[f64]) -> Result<Vec<f64>> {
        let z = self.sets.sorted(z)?;
        let mut at_event = self.tie_means(|place| self.sets.observed(place) * z[place]);
        at_event.iter_mut().zip(self.weighted(&self.risk_means(&z))).for_each(|(own, mean)| *own -= mean);
        let shares = self.exposures(at_event);
        Ok(self.martingale(|place| z[place], |place| -shares[place]))
    }
}
