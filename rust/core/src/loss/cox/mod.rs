//! Cox's partial likelihood with right censoring, strata, weights and Efron's treatment of ties.
//!
//! Every operation is a running sum along the rows in order of time, so its cost is linear.
//! Only `CoxFit::risk_sums`, its transpose and their counterparts in `walk` know who is at risk.

mod fit;
mod objective;
mod risk_sets;
mod sandwich;
mod walk;

pub use fit::CoxFit;
pub use objective::{CoxLoss, evaluate_each};
pub use risk_sets::RiskSets;
pub use sandwich::{CoxColumns, CoxNoise, CoxVariance, RowKind};
