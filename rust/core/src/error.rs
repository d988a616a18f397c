//! What can go wrong, as types that a caller can match on.

/// A failure of the core. Columns are coefficient positions.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the objective has no finite minimum")]
    Unbounded { columns: Vec<usize> },
    #[error("the columns are linearly dependent")]
    RankDeficient { columns: Vec<usize> },
    #[error("the solver did not converge: {0}")]
    NotConverged(&'static str),
    #[error("the model grew to {columns} columns, and at most {limit} fit in memory")]
    TooLarge { columns: usize, limit: usize },
    #[error("{0}")]
    Invalid(String),
    /// Raised by the caller's own code: an interrupt, or an objective defined outside the core.
    #[error(transparent)]
    External(Box<dyn std::error::Error + Send + Sync>),
}

pub type Result<T> = std::result::Result<T, Error>;

pub fn check_length(what: &str, actual: usize, expected: usize) -> Result<()> {
    if actual == expected {
        return Ok(());
    }
    Err(Error::Invalid(format!("{what} has length {actual}, not {expected}")))
}

pub fn check_positions(positions: &[usize], dimension: usize) -> Result<()> {
    if positions.is_sorted_by(|a, b| a < b) && positions.last().is_none_or(|&j| j < dimension) {
        return Ok(());
    }
    Err(Error::Invalid(format!("positions must ascend and lie below {dimension}")))
}
