//! Cox's partial likelihood with right censoring, entry times, strata, weights and Efron's ties.
//!
//! Without entry times every operation is a running sum along the rows in order of time: `fit` makes those
//! of one vector, and `walk` those of several columns. With them, `intervals` and `tables` take their places.

mod fit;
mod handed;
mod intervals;
mod objective;
mod risk_sets;
mod risks;
mod sandwich;
mod tables;
mod units;
mod walk;

pub use fit::CoxFit;
pub use objective::{CoxLoss, evaluate_each};
pub use risk_sets::RiskSets;
pub use sandwich::{CoxColumns, CoxNoise, CoxVariance, RowKind};
