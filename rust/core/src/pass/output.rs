//! A vector over the rows that several threads fill.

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

    pub fn write(&self, mut first_row: usize, mut values: &[f64]) {
        while !values.is_empty() {
            let (head, tail) = values.split_at(values.len().min(BLOCK - first_row % BLOCK));
            let mut block = self.0[first_row / BLOCK].lock().unwrap_or_else(PoisonError::into_inner);
            block[first_row % BLOCK..][..head.len()].copy_from_slice(head);
            (first_row, values) = (first_row + head.len(), tail);
        }
    }
}
