//! The units in which running sums count risk, so that none overflows or vanishes.

use std::ops::Range;

use super::risk_sets::Tie;

/// Predictors within this of each other can share one unit of risk, and their squares stay in range.
pub const NARROW_RANGE: f64 = 60.0;

pub struct Units {
    /// For each tie, the next one's unit in its own; zero at the end of a stratum.
    pub decays: Vec<f64>,
    /// The places that share a unit, with the decay of their last tie.
    pub runs: Vec<(Range<usize>, f64)>,
}

impl Units {
    fn new(ties: &[Tie], decays: Vec<f64>) -> Self {
        let mut start = 0;
        let ends = ties.iter().zip(&decays).filter(|(_, decay)| **decay != 1.0);
        let runs =
            ends.map(|(tie, &decay)| (std::mem::replace(&mut start, tie.places.end)..tie.places.end, decay));
        Self { runs: runs.collect(), decays }
    }

    pub(super) fn common(ties: &[Tie]) -> Self {
        let goes_on = |t: usize| ties.get(t + 1).is_some_and(|next| !next.opens_stratum);
        Self::new(ties, (0..ties.len()).map(|t| f64::from(goes_on(t))).collect())
    }

    /// Also makes each sorted predictor relative to the largest in its tie's risk set.
    pub(super) fn of_each_tie(ties: &[Tie], eta: &mut [f64]) -> Self {
        let (mut decays, mut later) = (vec![0.0; ties.len()], f64::NEG_INFINITY);
        for (tie, decay) in ties.iter().zip(&mut decays).rev() {
            let top = eta[tie.places.clone()].iter().fold(later, |top, &x| if x > top { x } else { top });
            eta[tie.places.clone()].iter_mut().for_each(|x| *x -= top);
            *decay = if top == later { 1.0 } else { (later - top).exp() };
            later = if tie.opens_stratum { f64::NEG_INFINITY } else { top };
        }
        Self::new(ties, decays)
    }
}
