//! Rows of a few entries, as with some factors. A loop for each row would end at a misprediction.

use std::ops::Range;

use super::{Sparse, SparseIndex};
use crate::kernels::{Element, in_fours, prefetch_next};
use crate::matrix::{ABSENT, Columns};

impl<T: Element, I: SparseIndex> Sparse<'_, T, I> {
    pub(super) fn has_short_rows(&self) -> bool {
        self.values.len() <= 4 * self.row_starts.len()
    }

    /// Whether a product with all columns beats looking for the entries of some.
    pub(super) fn is_quicker_whole(&self, rows: &Range<usize>, columns: &Columns) -> bool {
        self.has_short_rows() && !columns.shifted && self.width <= 4 * rows.len()
    }

    /// Hands `write` what `read` makes of each entry's place in `rows`, column and value.
    #[inline(always)]
    pub(super) fn for_short_rows<R>(
        &self,
        rows: Range<usize>,
        read: impl Fn(usize, usize, f64) -> R,
        write: impl FnMut(R),
    ) {
        let (first, ends) = (self.row_starts[rows.start].get(), &self.row_starts[rows.start + 1..=rows.end]);
        let count = self.row_starts[rows.end].get() - first;
        let (columns, values) = (&self.columns[first..][..count], &self.values[first..][..count]);
        prefetch_next(ends);
        prefetch_next(columns);
        prefetch_next(values);
        // A row's first entry is marked with its number, which the next ones inherit.
        let (mut marks, mut row) = (vec![0_u32; count + 1], 0);
        let marks = &mut marks[..count + 1];
        in_fours(ends.len(), |k| (ends[k].get() - first, k as u32 + 1), |(at, row)| marks[at] = row);
        let entry = |k: usize| {
            row = marks[k].max(row);
            read(row as usize, columns[k].get(), values[k].into())
        };
        in_fours(count, entry, write);
    }

    /// The place in `rows`, the column and the value of each entry whose column has a place.
    #[inline(always)]
    pub(super) fn search_short_rows(&self, rows: Range<usize>, places: &[u32]) -> Vec<(u32, u32, f64)> {
        let stored = self.row_starts[rows.end].get() - self.row_starts[rows.start].get();
        let (mut found, mut count) = (vec![(0, 0, 0.0); stored + 1], 0);
        // Every entry is noted, and kept only if it is wanted.
        let (noted, read) =
            (&mut found[..], |row, j: usize, x| ((row as u32, j as u32, x), places[j] != ABSENT));
        self.for_short_rows(rows, read, |(entry, wanted)| {
            noted[count] = entry;
            count += usize::from(wanted);
        });
        found.truncate(count);
        found
    }
}
