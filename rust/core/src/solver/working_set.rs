//! Which columns take part in the next step.

use crate::design::positions_where;

/// Columns pulled at least this hard come along, as the next step may well bring them in.
pub const NEAR: f64 = 0.85;

/// Room for entering columns when few are in the model.
const MIN_ENTRANTS: usize = 32;

/// The model's columns and the hardest pulled of the others; see `Penalty::pulls`.
///
/// Members of a group share one pull, so a threshold keeps them together.
pub fn choose(pulls: &[f64]) -> Vec<usize> {
    let mut candidates: Vec<f64> =
        pulls.iter().copied().filter(|pull| (NEAR..f64::INFINITY).contains(pull)).collect();
    let room = pulls.iter().filter(|pull| pull.is_infinite()).count().max(MIN_ENTRANTS);
    let threshold = if candidates.len() > room {
        *candidates.select_nth_unstable_by(room - 1, |a, b| b.total_cmp(a)).1
    } else {
        NEAR
    };
    at_least(pulls, threshold)
}

pub fn at_least(pulls: &[f64], threshold: f64) -> Vec<usize> {
    positions_where(pulls.len(), |j| pulls[j] >= threshold)
}

/// Both must ascend.
pub fn contains_all(set: &[usize], positions: &[usize]) -> bool {
    let mut rest = set.iter();
    positions.iter().all(|j| rest.find(|&k| k >= j) == Some(j))
}
