//! The rows in order of time, which is all that Cox's model sees of the outcome.

use std::ops::Range;

use crate::error::check_length;
use crate::parallel::BLOCK;
use crate::{Error, Result};

/// Tied events and the rows censored from then until the next event, as places in the sorted order.
///
/// Censored rows that would make it longer than a block go to further ties, which have no events.
pub(super) struct Tie {
    pub places: Range<usize>,
    pub events: usize,
    pub mean_event_weight: f64,
    pub opens_stratum: bool,
}

impl Tie {
    /// For each event, its place and the share of the tied events that has left the risk set.
    pub fn turns(&self) -> impl Iterator<Item = (usize, f64)> {
        let gone = |turn: usize| if turn == 0 { 0.0 } else { turn as f64 / self.events as f64 };
        (0..self.events).map(move |turn| (self.places.start + turn, gone(turn)))
    }

    pub fn event_places(&self) -> Range<usize> {
        self.places.start..self.places.start + self.events
    }
}

pub struct RiskSets {
    pub(super) rows: usize,
    /// The rows that have weight, by stratum and time, with events before the censored.
    pub(super) order: Vec<usize>,
    pub(super) weights: Vec<f64>,
    pub(super) is_event: Vec<bool>,
    pub(super) ties: Vec<Tie>,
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
            if events > 0 || opens_stratum {
                ties.push(Tie { places: start..start + events, events, mean_event_weight, opens_stratum });
            }
            for place in start + events..start + run.len() {
                match ties.last_mut().filter(|last| last.places.len() < BLOCK) {
                    Some(last) => last.places.end += 1,
                    None => ties.push(Tie {
                        places: place..place + 1,
                        events: 0,
                        mean_event_weight: 0.0,
                        opens_stratum: false,
                    }),
                }
            }
            start += run.len();
        }
        Ok(Self { rows, order, weights, is_event: keys.iter().map(|key| !key.2).collect(), ties })
    }

    pub(super) fn sorted(&self, values: &[f64]) -> Result<Vec<f64>> {
        check_length("a vector over the rows", values.len(), self.rows)?;
        Ok(self.order.iter().map(|&i| values[i]).collect())
    }

    pub(super) fn unsorted(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut values = vec![0.0; self.rows];
        self.order.iter().enumerate().for_each(|(place, &i)| values[i] = value(place));
        values
    }

    /// The weight of the event at a place, or zero.
    pub(super) fn observed(&self, place: usize) -> f64 {
        self.weights[place] * f64::from(self.is_event[place])
    }

    /// The ties of each stratum.
    pub(super) fn strata(&self) -> impl Iterator<Item = &[Tie]> {
        self.ties.chunk_by(|_, next| !next.opens_stratum)
    }
}

/// The places of consecutive ties.
pub(super) fn places_of(ties: &[Tie]) -> Range<usize> {
    ties[0].places.start..ties[ties.len() - 1].places.end
}
