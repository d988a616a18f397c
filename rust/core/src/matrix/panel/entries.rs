//! The scalar loops over a sparse panel's entries.

use std::hint::select_unpredictable;

use faer::Mat;

use super::{CACHED_WIDTH, Entry, Panel};
use crate::kernels::{in_fours, prefetch, scatter};

/// Beyond so many entries in one row, a loop for each row is quicker.
const MOST_GAPS: usize = 8;

impl Entry {
    /// `value` if both lie in one row, and otherwise zero. A branch would be mispredicted.
    #[inline(always)]
    fn if_beside(self, other: Self, value: f64) -> f64 {
        f64::from_bits(value.to_bits() & u64::from(self.row == other.row).wrapping_neg())
    }

    #[inline(always)]
    pub(super) fn parts(&self) -> (usize, usize, f64) {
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

    /// Adds `term(row, column, value)`, a place and a value, to `out` for each entry.
    #[inline(always)]
    pub(super) fn scatter(&self, out: &mut [f64], term: impl Fn(usize, usize, f64) -> (usize, f64)) {
        let entries = &self.entries[..];
        scatter(out, entries.len(), |k| {
            let (row, column, x) = entries[k].parts();
            term(row, column, x)
        });
    }

    /// With an entry or two in a row, the ends of loops would be mispredicted. So there, each entry is taken
    /// with the next one, then with the one after, and so on. This gives the gaps that occur within a row.
    fn gaps(&self) -> Option<impl Iterator<Item = usize>> {
        let entries = &self.entries;
        let occurs = move |&gap: &usize| entries.iter().zip(&entries[gap..]).any(|(a, b)| a.row == b.row);
        let few = entries.len() <= 2 * self.rows && !(MOST_GAPS < entries.len() && occurs(&MOST_GAPS));
        few.then(|| (1..entries.len()).take_while(occurs))
    }

    pub(super) fn add_pairs_of_entries(&self, weight: impl Fn(usize) -> f64, out: &mut Mat<f64>) {
        let width = out.ncols();
        if let Some(gaps) = self.gaps() {
            return [0].into_iter().chain(gaps).for_each(|gap| self.add_pairs_at(gap, &weight, out));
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

    fn add_pairs_at(&self, gap: usize, weight: impl Fn(usize) -> f64, out: &mut Mat<f64>) {
        let (count, mut out) = (self.entries.len() - gap, out.as_mut());
        let (first, second) = (&self.entries[..count], &self.entries[gap..][..count]);
        let term = |k: usize| {
            let (a, b) = (first[k], second[k]);
            // A pair from two rows adds zero, to a place that is in cache.
            let place = select_unpredictable(a.row == b.row, b.column, a.column);
            (place as usize, a.column as usize, a.if_beside(b, weight(a.row as usize) * a.value * b.value))
        };
        in_fours(count, term, |(i, j, x)| out[(i, j)] += x);
    }

    /// Adds all terms of the rows' quadratic forms in which an entry has a part.
    pub(super) fn add_forms_of_entries(&self, form: &Mat<f64>, forms: &mut [f64]) {
        // Half of what each entry is multiplied by.
        let mut sums: Vec<f64> = self.parts().map(|(_, j, x)| 0.5 * x * form[(j, j)]).collect();
        let pair = |k: usize| (form.col_as_slice(self.places[k]), self.column(k));
        for first in (0..self.width / 4).map(|four| 4 * four) {
            self.add_forms::<4>(std::array::from_fn(|k| pair(first + k)), &mut sums);
        }
        (self.width - self.width % 4..self.width).for_each(|k| self.add_forms([pair(k)], &mut sums));
        let term = |a: &Entry, b: &Entry| b.value * form[(b.column as usize, a.column as usize)];
        if let Some(gaps) = self.gaps() {
            for gap in gaps {
                for ((sum, a), b) in sums.iter_mut().zip(&self.entries).zip(&self.entries[gap..]) {
                    *sum += a.if_beside(*b, term(a, b));
                }
            }
        } else {
            let tails = self.entry_rows().flat_map(|row| (0..row.len()).map(move |k| &row[k..]));
            for (sum, tail) in sums.iter_mut().zip(tails) {
                *sum += tail[1..].iter().map(|b| term(&tail[0], b)).sum::<f64>();
            }
        }
        scatter(forms, sums.len(), |k| (self.entries[k].row as usize, 2.0 * self.entries[k].value * sums[k]));
    }

    /// Adds to each entry's sum its row's value in some full columns, times the form's for the two.
    fn add_forms<const N: usize>(&self, columns: [(&[f64], &[f64]); N], sums: &mut [f64]) {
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
