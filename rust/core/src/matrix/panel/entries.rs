//! The scalar loops over a sparse panel's entries.

use faer::Mat;

use super::{CACHED_WIDTH, Entry, Panel};
use crate::kernels::{prefetch, scatter};

impl Entry {
    #[inline(always)]
    fn parts(&self) -> (usize, usize, f64) {
        (self.row as usize, self.column as usize, self.value)
    }
}

impl Panel {
    #[inline(always)]
    pub(super) fn parts(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        self.entries.iter().map(Entry::parts)
    }

    /// The entries of each row that has any.
    pub(super) fn entry_rows(&self) -> impl Iterator<Item = &[Entry]> {
        self.entries.chunk_by(|a, b| a.row == b.row)
    }

    pub(super) fn add_entries_times_full(&self, weighted: &[(usize, usize, f64)], out: &mut Mat<f64>) {
        let width = out.ncols();
        // An entry to the left of a full column lands above the diagonal, and is added again below.
        let mut columns =
            out.col_iter_mut().enumerate().filter(|(j, _)| self.places.binary_search(j).is_ok());
        let mut next = |k: usize| {
            let out = columns.next().and_then(|(_, out)| out.try_as_col_major_mut());
            (&mut out.expect("every place has its column").as_slice_mut()[..width], self.column(k))
        };
        for first in (0..self.width / 4).map(|four| 4 * four) {
            add_entries::<4>(weighted, std::array::from_fn(|k| next(first + k)));
        }
        (self.width - self.width % 4..self.width).for_each(|k| add_entries(weighted, [next(k)]));
        drop(columns);
        for &(row, column, x) in weighted.iter().filter(|entry| entry.1 < self.places[self.width - 1]) {
            let out = out.col_as_slice_mut(column);
            for k in self.places.partition_point(|&place| place < column)..self.width {
                out[self.places[k]] += x * self.column(k)[row];
            }
        }
    }

    pub(super) fn add_pairs_of_entries(&self, weight: impl Fn(usize) -> f64, out: &mut Mat<f64>) {
        let width = out.ncols();
        if self.entries.len() <= 2 * self.rows {
            return self.add_few_pairs(weight, out);
        }
        // A wide matrix lies beyond the cache, so the next row's places are fetched meanwhile.
        let mut upcoming = self.entry_rows().skip(1).take(if width > CACHED_WIDTH { usize::MAX } else { 0 });
        for entries in self.entry_rows() {
            let next = upcoming.next().unwrap_or_default();
            for (k, entry) in next.iter().enumerate() {
                let column = out.col_as_slice(entry.column as usize).as_ptr();
                next[k..].iter().for_each(|other| prefetch(column.wrapping_add(other.column as usize)));
            }
            for (k, (row, column, x)) in entries.iter().map(Entry::parts).enumerate() {
                let (out, x) = (out.col_as_slice_mut(column), weight(row) * x);
                let others = &entries[k..];
                scatter(out, others.len(), |i| (others[i].column as usize, x * others[i].value));
            }
        }
    }

    /// With an entry or two in a row, the ends of loops would be mispredicted. So this takes each entry with
    /// itself, then with the next one, and so on, and keeps the pairs within a row.
    fn add_few_pairs(&self, weight: impl Fn(usize) -> f64, out: &mut Mat<f64>) {
        let mut pairs = vec![(0, 0, 0.0); self.entries.len() + 1];
        for gap in 0..self.entries.len() {
            let mut count = 0;
            for (a, b) in self.entries.iter().zip(&self.entries[gap..]) {
                pairs[count] = (a.column, b.column, weight(a.row as usize) * a.value * b.value);
                count += usize::from(a.row == b.row);
            }
            if count == 0 {
                return;
            }
            pairs[..count].iter().for_each(|&(j, i, x)| out.col_as_slice_mut(j as usize)[i as usize] += x);
        }
    }

    /// Adds to each entry's sum its row's value in some full columns, times the form's for the two.
    pub(super) fn add_forms<const N: usize>(&self, columns: [(&[f64], &[f64]); N], sums: &mut [f64]) {
        let width = columns[0].0.len();
        let columns = columns.map(|(form, values)| (&form[..width], &values[..self.rows]));
        for (sum, (row, column, _)) in sums.iter_mut().zip(self.parts()) {
            let mut own = 0.0;
            for (form, values) in columns {
                own += values[row] * form[column];
            }
            *sum += own;
        }
    }
}

/// For some full columns, each beside its column of the Gram matrix: adds their products with the entries.
fn add_entries<const N: usize>(entries: &[(usize, usize, f64)], columns: [(&mut [f64], &[f64]); N]) {
    let (width, rows) = (columns[0].0.len(), columns[0].1.len());
    let mut columns = columns.map(|(out, values)| (&mut out[..width], &values[..rows]));
    for &(row, column, x) in entries {
        // All are read before any is written, as in `scatter`.
        let sums: [f64; N] = std::array::from_fn(|k| columns[k].0[column] + x * columns[k].1[row]);
        columns.iter_mut().zip(sums).for_each(|((out, _), sum)| out[column] = sum);
    }
}
