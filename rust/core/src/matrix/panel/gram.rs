//! A Gram matrix that is summed over panels.

use std::borrow::Cow;

use faer::Mat;

use super::Panel;
use super::products::padded;
use crate::kernels::gram::add_lower_gram;
use crate::kernels::turn::{LANES, Line, by_rows};
use crate::kernels::{dot, in_fours, vectorized};
use crate::linalg::{add_lower, mirror_lower};

/// All its panels must be of the same columns.
pub struct Gram {
    lower: Mat<f64>,
    apart: Option<Apart>,
}

/// What the full columns of sparse panels add. In the matrix, each of these sums would lie by itself.
struct Apart {
    places: Vec<usize>,
    among: Mat<f64>,
    /// For each group of full columns, and then each column: their products with its entries.
    with_entries: Vec<Line>,
    /// Room for one group of a panel, by rows.
    rows: Vec<Line>,
}

impl Gram {
    pub fn zeros(width: usize) -> Self {
        Self::from(Mat::zeros(width, width))
    }

    /// Adds `P'P`.
    pub fn add(&mut self, panel: &Panel) {
        self.add_with(panel, None);
    }

    /// Adds `P' diag(weights) P`.
    pub fn add_weighted(&mut self, panel: &Panel, weights: &[f64]) {
        self.add_with(panel, Some(&padded(weights)));
    }

    fn add_with(&mut self, panel: &Panel, weights: Option<&[f64]>) {
        if !panel.is_sparse() {
            return add_lower_gram(panel.full(), weights, &mut self.lower);
        }
        let weight = move |row: usize| weights.map_or(1.0, |weights| weights[row]);
        panel.add_pairs_of_entries(weight, &mut self.lower);
        if panel.width > 1 {
            let width = self.lower.ncols();
            return self.apart.get_or_insert_with(|| Apart::zeros(panel, width)).add(panel, weights);
        }
        let (ones, out) = (panel.column(0), self.lower.col_as_slice_mut(0));
        let weighted: Vec<f64> = ones.iter().enumerate().map(|(row, x)| weight(row) * x).collect();
        out[0] += dot(&weighted, ones);
        panel.scatter(out, |row, column, x| (column, weighted[row] * x));
    }

    pub fn merge(&mut self, other: &Self) {
        add_lower(&mut self.lower, &other.lower);
        other.apart.iter().for_each(|apart| apart.add_to(&mut self.lower));
    }

    /// What lies above the diagonal has no meaning.
    pub fn lower(&self) -> Cow<'_, Mat<f64>> {
        let mut lower = Cow::Borrowed(&self.lower);
        self.apart.iter().for_each(|apart| apart.add_to(lower.to_mut()));
        lower
    }

    pub fn symmetric(&self) -> Mat<f64> {
        let mut whole = self.lower().into_owned();
        mirror_lower(&mut whole);
        whole
    }
}

impl From<Mat<f64>> for Gram {
    fn from(lower: Mat<f64>) -> Self {
        Self { lower, apart: None }
    }
}

impl Apart {
    fn zeros(panel: &Panel, width: usize) -> Self {
        Self {
            places: panel.places.clone(),
            among: Mat::zeros(panel.width, panel.width),
            with_entries: vec![Line::default(); panel.width.div_ceil(LANES) * width],
            rows: Vec::new(),
        }
    }

    fn width(&self) -> usize {
        self.with_entries.len() / self.places.len().div_ceil(LANES)
    }

    fn add(&mut self, panel: &Panel, weights: Option<&[f64]>) {
        add_lower_gram(panel.full(), weights, &mut self.among);
        self.rows.resize(panel.rows.next_multiple_of(LANES), Line::default());
        let (width, rows, mut entries) =
            (self.width(), &mut self.rows[..], Cow::Borrowed(&panel.entries[..]));
        if let Some(weights) = weights {
            entries.to_mut().iter_mut().for_each(|entry| entry.value *= weights[entry.row as usize]);
        }
        for (group, sums) in self.with_entries.chunks_exact_mut(width).enumerate() {
            // Past the last column it repeats that, and the result is dropped.
            let columns =
                std::array::from_fn(|k| panel.full().column((LANES * group + k).min(panel.width - 1)));
            by_rows(columns, rows);
            let (entries, rows) = (&entries[..], &rows[..]);
            vectorized(
                #[inline(always)]
                move || {
                    in_fours(
                        entries.len(),
                        #[inline(always)]
                        |k| entries[k].parts(),
                        #[inline(always)]
                        |(row, column, x)| {
                            let (sum, row) = (sums[column].0, rows[row].0);
                            sums[column].0 = std::array::from_fn(|k| sum[k] + x * row[k]);
                        },
                    );
                },
            );
        }
    }

    fn add_to(&self, lower: &mut Mat<f64>) {
        let width = self.width();
        for (k, &place) in self.places.iter().enumerate() {
            for (i, &other) in self.places.iter().enumerate().skip(k) {
                lower[(other, place)] += self.among[(i, k)];
            }
            for (column, sums) in self.with_entries[k / LANES * width..][..width].iter().enumerate() {
                lower[(column.max(place), column.min(place))] += sums.0[k % LANES];
            }
        }
    }
}
