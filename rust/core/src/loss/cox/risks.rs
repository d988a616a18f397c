//! From the predictor to each row's risk, and from the risk sets' sums to their logarithms.

use std::sync::Arc;

use super::intervals::NodeUnits;
use super::risk_sets::RiskSets;
use super::units::{NARROW_RANGE, Units};
use crate::error::check_length;
use crate::kernels::elementary::multiply_by_exp;
use crate::kernels::{largest_magnitude, vectorized};
use crate::parallel::BLOCK;
use crate::{Context, Result};

const PLACES_PER_TASK: usize = 32 * BLOCK;

pub struct Risks {
    pub units: Arc<Units>,
    pub node_units: Option<NodeUnits>,
    /// In sorted order, and in the unit of the row's own tie.
    pub risk: Vec<f64>,
    /// The weighted sum of the events' predictors, in the same units.
    pub of_events: f64,
}

/// Turns the predictors from place `first` on into risks, and returns their part of `Risks::of_events`.
fn exponentiate(sets: &RiskSets, first: usize, values: &mut [f64]) -> f64 {
    let (mut relative, mut sums) = ([0.0; BLOCK], [0.0; 8]);
    for (first, values) in (first..).step_by(BLOCK).zip(values.chunks_mut(BLOCK)) {
        let (weights, events) =
            (&sets.weights[first..][..values.len()], &sets.is_event[first..][..values.len()]);
        relative[..values.len()].copy_from_slice(values);
        for (k, ((value, &weight), &event)) in values.iter_mut().zip(weights).zip(events).enumerate() {
            sums[k % 8] += weight * f64::from_bits(value.to_bits() & u64::from(event).wrapping_neg());
            *value = weight;
        }
        multiply_by_exp(values, &relative);
    }
    sums.iter().sum()
}

impl Risks {
    pub fn new(sets: &RiskSets, eta: &[f64], context: Context) -> Result<Self> {
        check_length("a vector over the rows", eta.len(), sets.rows)?;
        let (origin, mut risk) =
            (sets.order.first().map_or(0.0, |&row| eta[row]), vec![0.0; sets.order.len()]);
        let tasks = (0..).step_by(PLACES_PER_TASK).zip(risk.chunks_mut(PLACES_PER_TASK)).collect();
        let parts = context.map(tasks, |(first, values): (usize, &mut [f64])| {
            values.iter_mut().zip(&sets.order[first..]).for_each(|(value, &row)| *value = eta[row] - origin);
            Ok((largest_magnitude(values) <= NARROW_RANGE / 2.0).then(|| exponentiate(sets, first, values)))
        })?;
        let (mut units, mut node_units) = (Arc::clone(&sets.one_unit), None);
        let of_events = match parts.into_iter().sum() {
            Some(sum) => sum,
            None => {
                risk = sets.sorted(eta)?;
                match &sets.spans {
                    Some(spans) => node_units = Some(NodeUnits::new(sets, spans, &mut risk)),
                    None => units = Arc::new(Units::of_each_tie(&sets.ties, &mut risk)),
                }
                exponentiate(sets, 0, &mut risk)
            }
        };
        Ok(Self { units, node_units, risk, of_events })
    }
}

/// The sum over events of their weights, averaged within a tie, times the logarithms of their `values`.
pub fn sum_of_logarithms(sets: &RiskSets, values: &[f64]) -> f64 {
    if let Some(sum) = (!sets.has_weights).then(|| logarithm_of_product(values, &sets.is_event)).flatten() {
        return sum;
    }
    // Runs of equal weight take one logarithm of their product.
    let (mut sum, mut weight, mut product) = (0.0, 0.0, 1.0_f64);
    for tie in &sets.ties {
        for &value in &values[tie.event_places()] {
            if tie.mean_event_weight == weight && (1e-250..1e250).contains(&(product * value)) {
                product *= value;
            } else {
                (sum, weight, product) = (sum + weight * product.ln(), tie.mean_event_weight, value);
            }
        }
    }
    sum + weight * product.ln()
}

/// Of the values that count, from their exponents and mantissas. `None` unless all are normal and positive.
fn logarithm_of_product(values: &[f64], counts: &[bool]) -> Option<f64> {
    const ONE: u64 = 1.0_f64.to_bits();
    let (mut sum, mut mantissas) = (0.0, [1.0; BLOCK]);
    for (values, counts) in values.chunks(BLOCK).zip(counts.chunks(BLOCK)) {
        let (exponents, normal) = vectorized(
            #[inline(always)]
            || {
                let (mut exponents, mut normal) = (0_i64, true);
                for ((value, &counts), mantissa) in values.iter().zip(counts).zip(&mut mantissas) {
                    let bits = if counts { value.to_bits() } else { ONE };
                    normal &= (1..2047).contains(&(bits >> 52));
                    exponents += (bits >> 52) as i64 - 1023;
                    *mantissa = f64::from_bits(bits & ((1 << 52) - 1) | ONE);
                }
                (exponents, normal)
            },
        );
        mantissas[values.len()..].fill(1.0);
        let lanes = mantissas
            .as_chunks::<8>()
            .0
            .iter()
            .fold([1.0; 8], |all, own| std::array::from_fn(|k| all[k] * own[k]));
        sum += normal
            .then_some(exponents as f64 * std::f64::consts::LN_2 + lanes.iter().product::<f64>().ln())?;
    }
    Some(sum)
}
