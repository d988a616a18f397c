//! Finding the entries of some columns among those of all.

use std::ops::Range;

use super::{AHEAD, Sparse, SparseIndex};
use crate::kernels::{Element, bits, prefetch};
use crate::matrix::narrow::{SHARE, SparseBlock};
use crate::matrix::{ABSENT, Columns, Panel};
use crate::parallel::split;

impl<T: Element, I: SparseIndex> Sparse<'_, T, I> {
    /// Calls `visit` with the place in `rows`, the place in `columns` and the shifted value of each entry.
    #[inline(always)]
    pub(super) fn for_entries(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        let mut visit = |row: usize, column: usize, x: f64| {
            let place = columns.place[column] as usize;
            visit(row, place, x - columns.shift[place]);
        };
        let copied = columns
            .narrow
            .sparse
            .as_ref()
            .and_then(|narrow| narrow.block(&rows, |whole| self.copy_block(whole, &narrow.index)));
        let Some((Some(entries), whole)) = copied else { return self.search(rows, &columns.place, visit) };
        for &(row, column, x) in entries {
            let (row, column) = (whole.start + row as usize, column as usize);
            if rows.contains(&row) && columns.place[column] != ABSENT {
                visit(row - rows.start, column, x);
            }
        }
    }

    fn copy_block(&self, rows: Range<usize>, index: &[usize]) -> SparseBlock {
        let (mut places, mut entries) = (vec![ABSENT; self.width], Vec::new());
        index.iter().for_each(|&column| places[column] = 0);
        let stored = self.row_starts[rows.end].get() - self.row_starts[rows.start].get();
        self.search(rows, &places, |row, column, x| entries.push((row as u32, column as u32, x)));
        (SHARE * size_of_val(&entries[..]) <= stored * (size_of::<T>() + size_of::<I>()))
            .then(|| entries.into())
    }

    /// Calls `visit` with the place in `rows`, the column and the value of each entry whose column has a place.
    ///
    /// One run through the indices finds them, so that the values of other columns are never read.
    #[inline(always)]
    fn search(&self, rows: Range<usize>, places: &[u32], mut visit: impl FnMut(usize, usize, f64)) {
        let (first, ends) = (self.row_starts[rows.start].get(), &self.row_starts[rows.start + 1..=rows.end]);
        if self.has_short_rows() {
            let found = self.search_short_rows(rows, places);
            return found.into_iter().for_each(|(row, column, x)| visit(row as usize, column as usize, x));
        }
        let (mut row, mut waiting) = (0, (0, 0));
        let mut flush = |(start, found): (usize, u64)| {
            for at in bits(found).map(|k| start + k) {
                while ends[row].get() <= at {
                    row += 1;
                }
                visit(row, self.columns[at].get(), self.values[at].into());
            }
        };
        for run in split(first..self.row_starts[rows.end].get(), 64) {
            // A bit for each entry, since a branch would often be mispredicted.
            let (own, mut found) = (&self.columns[run.clone()], 0_u64);
            let bit = |column: &I| u64::from(places[column.get()] != ABSENT);
            let (fours, rest) = own.as_chunks::<4>();
            rest.iter().rev().for_each(|column| found = 2 * found + bit(column));
            for [a, b, c, d] in fours.iter().rev() {
                found = 16 * found + bit(a) + 2 * bit(b) + 4 * bit(c) + 8 * bit(d);
            }
            (0..4).for_each(|line| prefetch(own.as_ptr().wrapping_add(AHEAD + 16 * line)));
            // The values of the run before have had time to arrive.
            bits(found).for_each(|k| prefetch(self.values.as_ptr().wrapping_add(run.start + k)));
            flush(std::mem::replace(&mut waiting, (run.start, found)));
        }
        flush(waiting);
    }

    /// As with a few factors.
    pub(super) fn has_short_rows(&self) -> bool {
        self.values.len() <= 4 * self.row_starts.len()
    }

    /// Whether a product with all columns beats looking for the entries of some.
    pub(super) fn is_quicker_whole(&self, rows: &Range<usize>, columns: &Columns) -> bool {
        self.has_short_rows() && !columns.shifted && self.width <= 4 * rows.len()
    }

    /// Calls `visit` with the place in `rows`, the column and the value of each entry.
    #[inline(always)]
    pub(super) fn for_short_rows(&self, rows: Range<usize>, mut visit: impl FnMut(usize, usize, f64)) {
        let starts = &self.row_starts[rows.start..=rows.end];
        let stored = starts[0].get()..starts[rows.len()].get();
        // Each entry's row, found without a branch: the count of the rows that have ended before it.
        let (mut ended, mut row) = (vec![0_u32; stored.len() + 1], 0);
        starts[1..].iter().for_each(|end| ended[end.get() - stored.start] += 1);
        for ((column, &x), &ended) in
            self.columns[stored.clone()].iter().zip(&self.values[stored]).zip(&ended)
        {
            row += ended as usize;
            visit(row, column.get(), x.into());
        }
    }

    /// Every entry is noted, and kept only if it is wanted: a branch would often be mispredicted.
    #[inline(always)]
    fn search_short_rows(&self, rows: Range<usize>, places: &[u32]) -> Vec<(u32, u32, f64)> {
        let stored = self.row_starts[rows.end].get() - self.row_starts[rows.start].get();
        let (mut found, mut count) = (vec![(0, 0, 0.0); stored + 1], 0);
        self.for_short_rows(rows, |row, column, x| {
            found[count] = (row as u32, column as u32, x);
            count += usize::from(places[column] != ABSENT);
        });
        found.truncate(count);
        found
    }

    /// Adds its entries to a sparse panel.
    pub(in crate::matrix) fn push_entries(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        scale: &[f64],
        panel: &mut Panel,
    ) {
        if self.has_short_rows() && columns.narrow.sparse.is_none() {
            return panel.extend(self.search_short_rows(rows, &columns.place).into_iter().map(
                |(row, column, x)| {
                    let place = columns.place[column as usize];
                    (row, place + 1, scale[row as usize] * (x - columns.shift[place as usize]))
                },
            ));
        }
        self.for_entries(rows, columns, |row, k, x| panel.push(row, k + 1, scale[row] * x));
    }
}
