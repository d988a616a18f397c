//! A borrowed matrix in compressed sparse row form.

use std::ops::Range;

use super::narrow::{SHARE, SparseBlock};
use super::{ABSENT, ColumnCopies, Columns, Matrix, NarrowCopy, Panel};
use crate::kernels::{Element, bits, dot, prefetch, scatter, sum};
use crate::moments::Sums;
use crate::parallel::{BLOCK, split};
use crate::{Error, Result};

/// Entries between a prefetch and its use.
const AHEAD: usize = 512;

/// The integer types in which SciPy stores positions.
pub trait SparseIndex: Copy + Sync {
    fn get(self) -> usize;
}

impl SparseIndex for i32 {
    #[inline(always)]
    fn get(self) -> usize {
        self as usize
    }
}

impl SparseIndex for i64 {
    #[inline(always)]
    fn get(self) -> usize {
        self as usize
    }
}

/// Within a row, columns must ascend without repeats.
pub struct Sparse<'a, T, I> {
    values: &'a [T],
    columns: &'a [I],
    row_starts: &'a [I],
    width: usize,
    copies: Option<&'a ColumnCopies>,
}

impl<'a, T: Element, I: SparseIndex> Sparse<'a, T, I> {
    pub fn new(values: &'a [T], columns: &'a [I], row_starts: &'a [I], width: usize) -> Result<Self> {
        let fits = row_starts.last().is_some_and(|end| end.get() <= values.len());
        if !fits || values.len() != columns.len() || width >= ABSENT as usize {
            return Err(Error::Invalid("the arrays of the sparse matrix do not fit together".into()));
        }
        Ok(Self { values, columns, row_starts, width, copies: None })
    }

    pub fn with_copies(self, copies: &'a ColumnCopies) -> Self {
        Self { copies: Some(copies), ..self }
    }

    #[inline(always)]
    fn row(&self, row: usize) -> (&[I], &[T]) {
        let stored = self.row_starts[row].get()..self.row_starts[row + 1].get();
        (&self.columns[stored.clone()], &self.values[stored])
    }

    #[inline(always)]
    fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let (columns, values) = self.row(row);
        columns.iter().zip(values).map(|(column, &x)| (column.get(), x.into()))
    }

    /// Whether the entries can be used as they are stored.
    fn is_plain(&self, columns: &Columns) -> bool {
        columns.len() == self.width && !columns.shifted
    }

    /// Calls `visit` with the place in `rows`, the place in `columns` and the shifted value of each entry.
    #[inline(always)]
    fn for_entries(&self, rows: Range<usize>, columns: &Columns, mut visit: impl FnMut(usize, usize, f64)) {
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
            return self.search_short_rows(rows, places, visit);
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
    fn has_short_rows(&self) -> bool {
        self.values.len() <= 4 * self.row_starts.len()
    }

    /// Every entry is noted, and kept only if it is wanted: a branch would often be mispredicted.
    #[inline(always)]
    fn search_short_rows(
        &self,
        rows: Range<usize>,
        places: &[u32],
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        let starts = &self.row_starts[rows.start..=rows.end];
        let (mut found, mut count) = (vec![(0, 0); starts[rows.len()].get() - starts[0].get() + 1], 0);
        for (row, ends) in starts.windows(2).enumerate() {
            for at in ends[0].get()..ends[1].get() {
                found[count] = (row, at);
                count += usize::from(places[self.columns[at].get()] != ABSENT);
            }
        }
        for &(row, at) in &found[..count] {
            visit(row, self.columns[at].get(), self.values[at].into());
        }
    }

    /// Adds its entries to a sparse panel.
    pub(super) fn push_entries(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        scale: &[f64],
        panel: &mut Panel,
    ) {
        self.for_entries(rows, columns, |row, k, x| panel.push(row, k + 1, scale[row] * x));
    }

    /// Adds `of(place, value)` to `out` for each entry of a row.
    fn product(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        out: &mut [f64],
        of: impl Fn(usize, f64) -> f64,
    ) {
        if !self.is_plain(columns) {
            return self.for_entries(rows, columns, |row, k, x| out[row] += of(k, x));
        }
        if self.has_short_rows() {
            return rows
                .zip(out)
                .for_each(|(row, out)| self.entries(row).for_each(|(k, x)| *out += of(k, x)));
        }
        for (row, out) in rows.zip(out) {
            self.look_ahead(row);
            let ((columns, values), term) =
                (self.row(row), |column: &I, x: &T| of(column.get(), (*x).into()));
            let (columns, values) = (columns.as_chunks::<4>(), values.as_chunks::<4>());
            let mut sum = 0.0;
            for (j, x) in columns.0.iter().zip(values.0) {
                sum += (term(&j[0], &x[0]) + term(&j[1], &x[1])) + (term(&j[2], &x[2]) + term(&j[3], &x[3]));
            }
            *out += columns.1.iter().zip(values.1).fold(sum, |sum, (column, x)| sum + term(column, x));
        }
    }

    #[inline(always)]
    fn look_ahead(&self, row: usize) {
        for at in (self.row_starts[row].get()..self.row_starts[row + 1].get()).step_by(8) {
            prefetch(self.values.as_ptr().wrapping_add(at + AHEAD));
            prefetch(self.columns.as_ptr().wrapping_add(at + AHEAD));
        }
    }
}

/// One column's sums over its stored values. They lie together, as the columns come in no order.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Stored {
    /// Of 1, the weight, and the weight times the target.
    rows: [f64; 3],
    /// Of the weighted value times 1, itself and the target.
    values: [f64; 3],
    /// The highest value, and minus the lowest.
    ends: [f64; 2],
}

impl<T: Element, I: SparseIndex> Matrix for Sparse<'_, T, I> {
    fn shape(&self) -> (usize, usize) {
        (self.row_starts.len() - 1, self.width)
    }

    fn is_sparse(&self) -> bool {
        true
    }

    fn work_per_row(&self, columns: usize) -> usize {
        let per_row = self.values.len() / self.shape().0.max(1) + 1;
        // The columns in use may well be the fuller ones.
        per_row.min(columns).min(2 + 4 * per_row * columns / self.width.max(1))
    }

    fn most_thinning(&self, columns: usize) -> usize {
        self.work_per_row(columns) / 2
    }

    fn reads_whole_rows(&self, columns: usize) -> bool {
        4 * columns >= self.width
    }

    fn tile_rows(&self) -> usize {
        BLOCK
    }

    fn narrow_copy(&self, index: &[usize]) -> NarrowCopy {
        // Each block that is copied first marks its columns among all.
        let few =
            SHARE * index.len() <= self.width && self.width * self.shape().0 <= 4 * BLOCK * self.values.len();
        let sparse = self.copies.filter(|_| few).and_then(|copies| copies.sparse.get(index, self.shape().0));
        NarrowCopy { dense: None, sparse }
    }

    fn first_row(&self) -> Vec<f64> {
        let mut row = vec![0.0; self.width];
        self.entries(0).for_each(|(column, x)| row[column] = x);
        row
    }

    fn multiply(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        self.product(rows, columns, out, |k, x| coef[k] * x);
    }

    fn multiply_squares(&self, rows: Range<usize>, columns: &Columns, coef: &[f64], out: &mut [f64]) {
        self.product(rows, columns, out, |k, x| coef[k] * x * x);
    }

    fn multiply_both(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        [squares, linear]: [&[f64]; 2],
        out: &mut [f64],
    ) {
        let linear = &linear[..squares.len()];
        self.product(rows, columns, out, |k, x| (squares[k] * x + linear[k]) * x);
    }

    fn multiply_transposed(&self, rows: Range<usize>, columns: &Columns, vector: &[f64], out: &mut [f64]) {
        if !self.is_plain(columns) {
            return self.for_entries(rows, columns, |row, k, x| out[k] += vector[row] * x);
        }
        for (row, value) in rows.zip(vector) {
            let (columns, values) = self.row(row);
            scatter(out, values.len(), |k| (columns[k].get(), value * values[k].into()));
        }
    }

    fn load(&self, rows: Range<usize>, columns: &Columns, scale: &[f64], panel: &mut Panel) {
        panel.reset_dense(scale, 0);
        panel.spread(&[]);
        self.push_entries(rows, columns, scale, panel);
    }

    fn gather(&self, rows: &[usize], columns: &Columns, panel: &mut Panel) {
        let (values, stride) = panel.reset_dense(&vec![1.0; rows.len()], columns.len());
        values.fill(0.0);
        for (place, &row) in rows.iter().enumerate() {
            for (k, x) in
                self.entries(row).map(|(column, x)| (columns.place[column], x)).filter(|own| own.0 != ABSENT)
            {
                values[k as usize * stride + place] = x - columns.shift[k as usize];
            }
        }
    }

    fn summarize(&self, rows: Range<usize>, pivot: &[f64], weights: &[f64], target: &[f64], sums: &mut Sums) {
        let start = |&pivot: &f64| Stored { rows: [0.0; 3], values: [0.0; 3], ends: [pivot, -pivot] };
        let mut stored: Vec<Stored> = pivot.iter().map(start).collect();
        for ((row, &weight), &target) in rows.clone().zip(weights).zip(target) {
            self.look_ahead(row);
            let of_row = [1.0, weight, weight * target];
            for (column, x) in self.entries(row) {
                let (own, centred) = (&mut stored[column], x - pivot[column]);
                let of_value = [weight * centred, weight * centred * centred, of_row[2] * centred];
                own.rows = std::array::from_fn(|k| own.rows[k] + of_row[k]);
                own.values = std::array::from_fn(|k| own.values[k] + of_value[k]);
                own.ends =
                    std::array::from_fn(|k| if [x, -x][k] > own.ends[k] { [x, -x][k] } else { own.ends[k] });
            }
        }
        let (all_weight, all_target) = (sum(weights), dot(weights, target));
        for (column, Stored { rows: [count, weight, target], values, ends }) in stored.into_iter().enumerate()
        {
            sums.first[column] += values[0];
            sums.second[column] += values[1];
            sums.cross[column] += values[2];
            sums.widen(column, ends[0]);
            sums.widen(column, -ends[1]);
            if count < rows.len() as f64 {
                sums.add(column, 0.0, pivot[column], all_weight - weight, 0.0);
                sums.cross[column] -= pivot[column] * (all_target - target);
                sums.has_gaps[column] = true;
            }
        }
    }
}
