//! The Gram matrix of a sample of sparse rows, a column at a time.
//!
//! Row by row, each product would land in another cache line of a wide matrix. This way a column stays in
//! cache while the rows stream past, and the threads need no matrices of their own.

use faer::Mat;

use super::{CACHED_WIDTH, Panel};
use crate::kernels::{add_scaled, dot, prefetch, scatter};
use crate::linalg::column_chunks;
use crate::{Context, Result};

const COLUMNS_PER_TASK: usize = 32;

/// Rows between a prefetch and its use.
const AHEAD: usize = 6;

/// A run of rows, without their first column.
#[derive(Default)]
struct Run {
    columns: Vec<u32>,
    values: Vec<f64>,
    ends: Vec<u32>,
}

/// For each column of a run, where its entries lie and where their rows end.
struct ByColumn {
    starts: Vec<usize>,
    tails: Vec<(u32, u32)>,
}

impl Run {
    fn by_column(&self, width: usize) -> ByColumn {
        let mut next = vec![0; width + 1];
        self.columns.iter().for_each(|&j| next[j as usize + 1] += 1);
        (0..width).for_each(|j| next[j + 1] += next[j]);
        let (starts, mut tails, mut first) = (next.clone(), vec![(0, 0); self.columns.len()], 0);
        for &end in &self.ends {
            for at in std::mem::replace(&mut first, end)..end {
                let next = &mut next[self.columns[at as usize] as usize];
                tails[*next] = (at, end);
                *next += 1;
            }
        }
        ByColumn { starts, tails }
    }

    /// Adds each entry at the head of a tail, times that tail, to `out`.
    fn add_products(&self, tails: &[(u32, u32)], count: usize, out: &mut [f64]) {
        for (k, &(at, end)) in tails[..count].iter().enumerate() {
            if let Some(&(at, end)) = tails.get(k + AHEAD) {
                for at in [at, (at + end) / 2, end - 1] {
                    prefetch(self.values.as_ptr().wrapping_add(at as usize));
                }
                prefetch(self.columns.as_ptr().wrapping_add(at as usize));
                prefetch(self.columns.as_ptr().wrapping_add(end as usize - 1));
            }
            let (columns, values) =
                (&self.columns[at as usize..end as usize], &self.values[at as usize..end as usize]);
            scatter(out, values.len(), |i| (columns[i] as usize, values[0] * values[i]));
        }
    }
}

/// Sparse panels whose only full column is the first.
#[derive(Default)]
pub struct SparseRows {
    runs: Vec<Run>,
    /// The first column of the Gram matrix.
    first: Vec<f64>,
}

impl SparseRows {
    /// Whether about so many entries are better kept until the end. They then take the room of two matrices.
    pub fn suits(entries: usize, width: usize) -> bool {
        width > CACHED_WIDTH && entries <= width * width
    }

    /// Returns whether the panel is of this kind.
    pub fn add(&mut self, panel: &Panel, width: usize) -> bool {
        if !panel.is_sparse() || panel.width > 1 {
            return false;
        }
        if self.runs.last().is_none_or(|run| run.values.len() + panel.entries.len() > i32::MAX as usize) {
            self.runs.push(Run::default());
        }
        self.first.resize(width, 0.0);
        let (run, ones) = (self.runs.last_mut().expect("there is a run"), panel.column(0));
        self.first[0] += dot(ones, ones);
        let entries = &panel.entries;
        panel.scatter(&mut self.first, |row, column, x| (column, x * ones[row]));
        let mut end = run.values.len() as u32;
        run.ends.extend(panel.entry_rows().map(|row| {
            end += row.len() as u32;
            end
        }));
        run.columns.extend(entries.iter().map(|entry| entry.column));
        run.values.extend(entries.iter().map(|entry| entry.value));
        true
    }

    pub fn merge(&mut self, other: Self) {
        self.first.resize(self.first.len().max(other.first.len()), 0.0);
        add_scaled(&mut self.first, 1.0, &other.first);
        self.runs.extend(other.runs);
    }

    /// Its lower triangle, if there are any rows.
    pub fn gram(self, context: Context) -> Result<Option<Mat<f64>>> {
        let width = self.first.len();
        if self.runs.is_empty() {
            return Ok(None);
        }
        let indexed = context.map(self.runs.iter().collect(), |run| Ok((run, run.by_column(width))))?;
        let mut gram = Mat::zeros(width, width);
        let tasks = column_chunks(gram.as_mut(), COLUMNS_PER_TASK);
        context.map(tasks, |(first, mut out)| {
            for (run, ByColumn { starts, tails }) in &indexed {
                for (j, out) in (first..).zip(out.as_mut().col_iter_mut()) {
                    let out = out.try_as_col_major_mut().expect("columns are contiguous").as_slice_mut();
                    run.add_products(&tails[starts[j]..], starts[j + 1] - starts[j], out);
                }
            }
            Ok(())
        })?;
        gram.col_as_slice_mut(0).copy_from_slice(&self.first);
        Ok(Some(gram))
    }
}
