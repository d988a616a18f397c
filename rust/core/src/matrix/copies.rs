//! Copies of the columns in use, for a short and wide matrix that is stored by rows.
//!
//! Each value of a column lies in a memory page of its own, and a path reads it hundreds of times.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::narrow::{DenseBlock, Slot, SparseBlock};
use crate::kernels::lines::Lines;

pub type CopiedColumn = Arc<[f64]>;

/// It belongs to one matrix, and may outlive each borrow of it.
#[derive(Default)]
pub struct ColumnCopies {
    whole: Mutex<HashMap<usize, CopiedColumn>>,
    pub(super) dense: Slot<DenseBlock>,
    pub(super) sparse: Slot<SparseBlock>,
}

impl ColumnCopies {
    /// The columns in `index`, of which `read` supplies the new ones. About `room` are remembered.
    pub(super) fn get(
        &self,
        index: &[usize],
        room: usize,
        read: impl Fn(usize) -> CopiedColumn,
    ) -> Vec<CopiedColumn> {
        let mut known = self.whole.lock().unwrap_or_else(PoisonError::into_inner);
        if known.len() > room {
            known.clear();
        }
        index.iter().map(|&column| Arc::clone(known.entry(column).or_insert_with(|| read(column)))).collect()
    }
}

#[derive(Clone, Copy)]
pub(super) struct CopiedLines<'a> {
    pub columns: &'a [CopiedColumn],
    pub first_row: usize,
}

impl<'a> Lines<'a, f64> for CopiedLines<'a> {
    #[inline(always)]
    fn line(&self, k: usize) -> &'a [f64] {
        &self.columns[k][self.first_row..]
    }
}
