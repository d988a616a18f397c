//! A compact copy of the few columns that a model uses, where they lie scattered through long rows.
//!
//! Selection, the refit and the sandwich read them again and again. Each block is copied by the first thread
//! that reads it. The values are those of X, so no result depends on whether there is a copy.

use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::parallel::BLOCK;

/// A copy takes at most one part in so many of the memory of X.
pub(super) const SHARE: usize = 16;

pub(super) struct Narrow<T> {
    pub index: Vec<usize>,
    rows: usize,
    blocks: Vec<OnceLock<T>>,
}

impl<T> Narrow<T> {
    /// The copy of the block that holds all these rows, if one does, and the rows of that block.
    pub fn block(
        &self,
        rows: &Range<usize>,
        copy: impl FnOnce(Range<usize>) -> T,
    ) -> Option<(&T, Range<usize>)> {
        let first = rows.start - rows.start % BLOCK;
        let whole = first..self.rows.min(first + BLOCK);
        let block = self.blocks.get(first / BLOCK).filter(|_| rows.end <= whole.end)?;
        Some((block.get_or_init(|| copy(whole.clone())), whole))
    }
}

/// Holds one copy at a time.
pub(super) struct Slot<T>(Mutex<Option<Arc<Narrow<T>>>>);

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T> Slot<T> {
    /// A copy with at least the columns `index`, unless one without them is in use.
    pub fn get(&self, index: &[usize], rows: usize) -> Option<Arc<Narrow<T>>> {
        if index.is_empty() || rows < 16 * BLOCK {
            return None;
        }
        let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match &*held {
            Some(known) if index.iter().all(|j| known.index.binary_search(j).is_ok()) => {}
            Some(known) if Arc::strong_count(known) > 1 => return None,
            _ => {
                let blocks = (0..rows.div_ceil(BLOCK)).map(|_| OnceLock::new()).collect();
                *held = Some(Arc::new(Narrow { index: index.to_vec(), rows, blocks }));
            }
        }
        held.clone()
    }
}

/// One column after another.
pub(super) type DenseBlock = Box<[f64]>;

/// Each entry's row in the block, column and value. `None` where the columns are too full to copy.
pub(super) type SparseBlock = Option<Box<[(u32, u32, f64)]>>;

#[derive(Default)]
pub struct NarrowCopy {
    pub(super) dense: Option<Arc<Narrow<DenseBlock>>>,
    pub(super) sparse: Option<Arc<Narrow<SparseBlock>>>,
}
