//! The rows in order of time, which is all that Cox's model sees of the outcome.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::units::Units;
use crate::error::check_length;
use crate::parallel::BLOCK;
use crate::{Context, Error, Result};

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
    /// Each row's place in that order, or one past the end.
    pub(super) places: Vec<usize>,
    pub(super) weights: Vec<f64>,
    pub(super) has_weights: bool,
    pub(super) is_event: Vec<bool>,
    pub(super) ties: Vec<Tie>,
    /// The ties that have several events.
    pub(super) shared: Vec<usize>,
    /// For predictors that lie close together.
    pub(super) one_unit: Arc<Units>,
    /// With entry times: the ties at which each place is at risk. The last is its own.
    pub(super) spans: Option<Vec<Range<usize>>>,
    /// How walks cut the ties, and whether each piece is only a part of its stratum.
    pub(super) pieces: OnceLock<Vec<(Range<usize>, bool)>>,
}

/// Sorts by time, then events before the censored, then by row. One integer sorts far faster than a tuple.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key(u128);

impl Key {
    const TOP: u64 = 1 << 63;

    fn new(time: f64, event: bool, row: usize) -> Self {
        // Adding zero makes -0.0 tie with 0.0.
        let bits = (time + 0.0).to_bits();
        let rank = if bits < Self::TOP { bits | Self::TOP } else { !bits };
        Self(u128::from(rank) << 64 | u128::from(!event) << 63 | row as u128)
    }

    fn rank(self) -> u64 {
        (self.0 >> 64) as u64
    }

    fn is_event(self) -> bool {
        self.0 as u64 & Self::TOP == 0
    }

    fn row(self) -> usize {
        (self.0 as u64 & !Self::TOP) as usize
    }
}

fn sort(keys: &mut [Key], context: Context) -> Result<()> {
    if context.unless_brief(keys.len()).threads == 1 {
        keys.sort_unstable();
        return Ok(());
    }
    let (low, _, high) = keys.select_nth_unstable(keys.len() / 2);
    context.join(|| low.sort_unstable(), || high.sort_unstable()).map(drop)
}

impl RiskSets {
    pub fn new(
        time: &[f64],
        event: &[bool],
        strata: Option<&[i64]>,
        weights: Option<&[f64]>,
        context: Context,
    ) -> Result<Self> {
        let rows = time.len();
        check_length("event", event.len(), rows)?;
        check_length("strata", strata.map_or(rows, <[i64]>::len), rows)?;
        check_length("weights", weights.map_or(rows, <[f64]>::len), rows)?;
        if !time.iter().all(|t| t.is_finite()) {
            return Err(Error::Invalid("times must be finite".into()));
        }
        let held = (0..rows).filter(|&i| weights.is_none_or(|weights| weights[i] > 0.0));
        let mut keys = Vec::with_capacity(rows);
        keys.extend(held.map(|i| Key::new(time[i], event[i], i)));
        let stratum = |key: &Key| strata.map_or(0, |strata| strata[key.row()]);
        if strata.is_some() {
            keys.sort_unstable_by_key(stratum);
        }
        keys.chunk_by_mut(|a, b| stratum(a) == stratum(b)).try_for_each(|keys| sort(keys, context))?;
        let order: Vec<usize> = keys.iter().map(|key| key.row()).collect();
        let is_event: Vec<bool> = keys.iter().map(|key| key.is_event()).collect();
        let weights: Vec<f64> = order.iter().map(|&i| weights.map_or(1.0, |weights| weights[i])).collect();
        let (mut ties, mut start) =
            (Vec::<Tie>::with_capacity(is_event.iter().filter(|&&event| event).count() + 1), 0);
        for run in keys.chunk_by(|a, b| a.rank() == b.rank() && stratum(a) == stratum(b)) {
            let events = run.partition_point(|key| key.is_event());
            let mean_event_weight = weights[start..start + events].iter().sum::<f64>() / events.max(1) as f64;
            let opens_stratum = start == 0 || stratum(&keys[start - 1]) != stratum(&run[0]);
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
        ties.shrink_to_fit();
        let shared = (0..ties.len()).filter(|&t| ties[t].events > 1).collect();
        let one_unit = Arc::new(Units::common(&ties));
        let mut places = vec![order.len(); rows];
        order.iter().enumerate().for_each(|(place, &i)| places[i] = place);
        let has_weights = weights.iter().any(|&weight| weight != 1.0);
        Ok(Self {
            rows,
            order,
            places,
            weights,
            has_weights,
            is_event,
            ties,
            shared,
            one_unit,
            spans: None,
            pieces: OnceLock::new(),
        })
    }

    /// Puts each row at risk only after its `entry`. `time` is the one that the sets were made from.
    pub fn entering(self, entry: &[f64], time: &[f64]) -> Result<Self> {
        check_length("entry", entry.len(), self.rows)?;
        check_length("time", time.len(), self.rows)?;
        if !entry.iter().zip(time).all(|(entry, time)| entry < time) {
            return Err(Error::Invalid("every row must enter before its time".into()));
        }
        let (mut spans, mut first) = (Vec::with_capacity(self.order.len()), 0);
        for stratum in self.strata() {
            let times: Vec<f64> = stratum.iter().map(|tie| time[self.order[tie.places.start]]).collect();
            for (own, tie) in stratum.iter().enumerate() {
                let missed = |&row: &usize| times[..=own].partition_point(|&time| time <= entry[row]);
                let rows = self.order[tie.places.clone()].iter();
                spans.extend(rows.map(|row| first + missed(row)..first + own + 1));
            }
            first += stratum.len();
        }
        Ok(Self { spans: Some(spans), ..self })
    }

    pub(super) fn shared_ties(&self) -> impl Iterator<Item = &Tie> {
        self.shared.iter().map(|&t| &self.ties[t])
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

    /// `observed` at every place.
    pub(super) fn all_observed(&self) -> Vec<f64> {
        self.weights.iter().zip(&self.is_event).map(|(weight, &event)| weight * f64::from(event)).collect()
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
