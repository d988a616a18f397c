//! Losses of the linear predictor.

pub mod cox;
mod family;

pub use family::{Derivatives, Family};
