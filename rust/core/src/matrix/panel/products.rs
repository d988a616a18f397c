//! Products with a panel: kernels for its full columns, and its entries' part beside them.

use std::borrow::Cow;

use faer::Mat;

use super::Panel;
use crate::kernels::combinations::{Combinations, add_powers};
use crate::kernels::forms::quadratic_forms;
use crate::kernels::lines::{Lines, Product};
use crate::kernels::strips::{PADDING, Padded};
use crate::kernels::{add_scaled, dot, sum, vectorized};
use crate::linalg::submatrix;

/// Some columns of a dense panel.
#[derive(Clone, Copy)]
struct Picked<'a>(&'a Panel, &'a [usize]);

impl<'a> Lines<'a, f64> for Picked<'a> {
    #[inline(always)]
    fn line(&self, k: usize) -> &'a [f64] {
        self.0.column(self.1[k])
    }
}

impl Panel {
    pub(super) fn is_sparse(&self) -> bool {
        !self.places.is_empty()
    }

    pub(super) fn full(&self) -> Padded<'_> {
        Padded::new(&self.values[self.start..], self.stride, self.rows, self.width)
    }

    /// Each full column, with its place.
    #[inline(always)]
    fn full_columns(&self) -> impl Iterator<Item = (usize, &[f64])> {
        (0..self.width).map(|k| (self.places.get(k).copied().unwrap_or(k), self.column(k)))
    }

    /// `out += P coef`.
    pub fn add_product(&self, coef: &[f64], out: &mut [f64]) {
        self.full_columns().for_each(|(place, column)| add_scaled(out, coef[place], column));
        self.scatter(out, |row, column, x| (row, coef[column] * x));
    }

    /// The same for the columns at `places` of a dense panel.
    pub fn add_product_of(&self, places: &[usize], coef: &[f64], out: &mut [f64]) {
        Product::<f64, _, false, true, false>::run(Picked(self, places), &vec![0.0; places.len()], coef, out);
    }

    pub fn add_cross_of(&self, places: &[usize], vector: &[f64], out: &mut [f64]) {
        Product::<f64, _, true, true, false>::run(
            Picked(self, places),
            &vec![0.0; places.len()],
            vector,
            out,
        );
    }

    /// `out += P' vector`.
    pub fn add_cross(&self, vector: &[f64], out: &mut [f64]) {
        self.full_columns().for_each(|(place, column)| out[place] += dot(column, vector));
        self.scatter(out, |row, column, x| (column, vector[row] * x));
    }

    pub fn scale_rows(&mut self, factors: &[f64]) {
        self.entries.iter_mut().for_each(|entry| entry.value *= factors[entry.row as usize]);
        let columns = self.values[self.start..].chunks_exact_mut(self.stride).take(self.width);
        vectorized(
            #[inline(always)]
            || {
                for column in columns {
                    column.iter_mut().zip(factors).for_each(|(x, factor)| *x *= factor);
                }
            },
        );
    }

    /// Sets `forms` to the diagonal of `P form P'`, for a symmetric `form`.
    pub fn quadratic_forms(&self, form: &Mat<f64>, forms: &mut [f64]) {
        if !self.is_sparse() {
            return quadratic_forms(self.full(), form, forms);
        }
        quadratic_forms(self.full(), &submatrix(form, &self.places), forms);
        self.add_forms_of_entries(form, forms);
    }

    /// For each combination `c` of the columns, adds the sums over rows of `weight c²` and of its square.
    pub fn add_powers(&self, combinations: &Combinations, weights: &[f64], sums: [&mut [f64]; 2]) {
        if !self.is_sparse() {
            return add_powers(combinations, self.full(), &padded(weights), sums);
        }
        // With no full column but the first, the rows without entries differ only by a factor.
        let [first, second] = sums;
        if self.width == 1 {
            let mut plain = weights.to_vec();
            self.entries.iter().for_each(|entry| plain[entry.row as usize] = 0.0);
            plain.iter_mut().zip(self.column(0)).for_each(|(weight, x)| *weight *= x * x);
            let totals = [sum(&plain), dot(&plain, &plain)];
            for ((first, second), c) in first.iter_mut().zip(&mut *second).zip(combinations.weights_of(0)) {
                *first += c * c * totals[0];
                *second += (c * c).powi(2) * totals[1];
            }
        }
        let mut entries = self.parts().peekable();
        let mut combined = vec![0.0; first.len()];
        vectorized(
            #[inline(always)]
            || {
                for (row, weight) in weights.iter().enumerate() {
                    if self.width == 1 && entries.peek().is_none_or(|entry| entry.0 != row) {
                        continue;
                    }
                    let mut add = |place: usize, x: f64| {
                        let pairs = combined.iter_mut().zip(combinations.weights_of(place));
                        pairs.for_each(|(sum, weight)| *sum += weight * x);
                    };
                    self.full_columns().for_each(|(place, values)| add(place, values[row]));
                    while let Some((_, column, x)) = entries.next_if(|entry| entry.0 == row) {
                        add(column, x);
                    }
                    for ((value, first), second) in combined.iter_mut().zip(&mut *first).zip(&mut *second) {
                        let term = weight * std::mem::take(value).powi(2);
                        *first += term;
                        *second += term * term;
                    }
                }
            },
        );
    }
}

/// With zeros at the end, like the columns.
pub(super) fn padded(values: &[f64]) -> Cow<'_, [f64]> {
    let mut padded = Cow::Borrowed(values);
    if !values.len().is_multiple_of(PADDING) {
        padded.to_mut().resize(values.len().next_multiple_of(PADDING), 0.0);
    }
    padded
}
