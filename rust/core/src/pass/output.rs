//! A vector over the rows that several threads fill.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::Result;
use crate::error::check_length;
use crate::parallel::BLOCK;

pub struct Output<'a>(Vec<Mutex<&'a mut [f64]>>);

impl<'a> Output<'a> {
    pub fn new(values: &'a mut [f64], rows: usize) -> Result<Self> {
        check_length("an output", values.len(), rows)?;
        Ok(Self(values.chunks_mut(BLOCK).map(Mutex::new).collect()))
    }

    pub fn write(&self, first_row: usize, values: &[f64]) {
        self.update(first_row..first_row + values.len(), |at, out| {
            out.copy_from_slice(&values[at..][..out.len()])
        });
    }

    /// Hands `visit` the values of `rows` in runs, each with its place among them.
    pub fn update(&self, rows: Range<usize>, mut visit: impl FnMut(usize, &mut [f64])) {
        let mut row = rows.start;
        while row < rows.end {
            let count = (rows.end - row).min(BLOCK - row % BLOCK);
            let mut block = self.0[row / BLOCK].lock().unwrap_or_else(PoisonError::into_inner);
            visit(row - rows.start, &mut block[row % BLOCK..][..count]);
            row += count;
        }
    }
}
