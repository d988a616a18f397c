//! The numerical core of scorethin: penalised M-estimation with a linear term, and the sandwich.
//!
//! Coefficients have one layout throughout: position 0 is the intercept and position `j + 1` is
//! the standardised column `j` (see [`Design`]). Lists of positions are in ascending order.

pub mod absorb;
pub mod cluster;
pub mod design;
pub mod error;
mod held_out;
pub mod kernels;
pub mod linalg;
pub mod loss;
pub mod matrix;
pub mod moments;
pub mod noise;
pub mod normals;
pub mod objective;
pub mod parallel;
pub mod pass;
pub mod penalty;
pub mod products;
pub mod residuals;
pub mod row_sum;
pub mod sandwich;
pub mod solver;

pub use design::{Design, Standardization};
pub use error::{Error, Result};
pub use faer::{Mat, MatRef};
pub use parallel::Context;
