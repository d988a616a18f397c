//! Copies of the columns in use, for a short and wide matrix that is stored by rows.
//!
//! Each value of a column lies in a memory page of its own, and a path reads it hundreds of times.

use std::sync::{Arc, Mutex, PoisonError};

use super::narrow::{DenseBlock, Slot, SparseBlock};
use crate::kernels::lines::Lines;

pub type CopiedColumn = Arc<[f64]>;

/// It belongs to one matrix, and may outlive each borrow of it.
#[derive(Default)]
pub struct ColumnCopies {
    /// By column, with their count.
    whole: Mutex<(Vec<Option<CopiedColumn>>, usize)>,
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
        let (known, count) = &mut *self.whole.lock().unwrap_or_else(PoisonError::into_inner);
        if *count > room {
            (*known, *count) = (Vec::new(), 0);
        }
        known.resize(index.iter().fold(known.len(), |length, &column| length.max(column + 1)), None);
        let mut fresh = |column| {
            *count += 1;
            read(column)
        };
        index.iter().map(|&column| Arc::clone(known[column].get_or_insert_with(|| fresh(column)))).collect()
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
