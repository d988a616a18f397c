//! X seen as an intercept and standardised columns, without copying it.

use std::ops::Range;

use faer::{Mat, MatRef};

use crate::Result;
use crate::error::{check_length, check_positions};
use crate::kernels::{add_scaled, dot, sum};
use crate::matrix::{Columns, Matrix, Panel};
use crate::parallel::BLOCK;

/// Column `j` counts as `(x - center[j]) / scale[j]`.
///
/// Kernels subtract `shift[j]` as they read, which keeps the digits of a column far from zero.
/// The rest of the centring, and the scaling, are applied to their small results.
#[derive(PartialEq)]
pub struct Standardization {
    pub shift: Vec<f64>,
    pub center: Vec<f64>,
    pub scale: Vec<f64>,
}

impl Standardization {
    pub fn identity(width: usize) -> Self {
        Self { shift: vec![0.0; width], center: vec![0.0; width], scale: vec![1.0; width] }
    }
}

/// Collecting a filter would grow its vector several times, which shows on a path over small data.
pub(crate) fn positions_where(count: usize, wanted: impl Fn(usize) -> bool) -> Vec<usize> {
    let mut positions = Vec::with_capacity(count.min(128));
    positions.extend((0..count).filter(|&j| wanted(j)));
    positions
}

#[derive(Clone, Copy)]
pub struct Design<'a> {
    pub matrix: &'a dyn Matrix,
    standardization: &'a Standardization,
}

impl<'a> Design<'a> {
    pub fn new(matrix: &'a dyn Matrix, standardization: &'a Standardization) -> Result<Self> {
        for values in [&standardization.shift, &standardization.center, &standardization.scale] {
            check_length("the standardisation", values.len(), matrix.shape().1)?;
        }
        Ok(Self { matrix, standardization })
    }

    pub fn rows(&self) -> usize {
        self.matrix.shape().0
    }

    /// The length of a coefficient vector.
    pub fn dimension(&self) -> usize {
        self.matrix.shape().1 + 1
    }

    /// The columns at these positions.
    pub fn select(&self, positions: &[usize]) -> Result<Selection<'a>> {
        check_positions(positions, self.dimension())?;
        let intercept = positions.first() == Some(&0);
        let index: Vec<usize> = positions[usize::from(intercept)..].iter().map(|j| j - 1).collect();
        let Standardization { shift, center, scale } = self.standardization;
        let ones = intercept.then_some(Recipe { raw: 0, factor: 1.0, constant: 0.0 });
        let others = index.iter().enumerate().map(|(k, &j)| Recipe {
            raw: k + 1,
            factor: 1.0 / scale[j],
            constant: (shift[j] - center[j]) / scale[j],
        });
        Ok(Selection {
            matrix: self.matrix,
            positions: positions.to_vec(),
            recipes: ones.into_iter().chain(others).collect(),
            columns: Columns::new(self.matrix, index, shift).with_narrow_copy(self.matrix),
        })
    }

    /// These positions, or all of them where that is as quick to read.
    pub fn widen(&self, positions: &[usize]) -> Vec<usize> {
        let columns = positions.iter().filter(|&&j| j > 0).count();
        if columns > 0 && self.matrix.reads_whole_rows(columns) {
            (0..self.dimension()).collect()
        } else {
            positions.to_vec()
        }
    }

    /// The linear predictor of `coef`, ready to be computed block by block.
    pub fn predictor(&self, coef: &[f64]) -> Result<Predictor<'a>> {
        check_length("the coefficient vector", coef.len(), self.dimension())?;
        let support = positions_where(coef.len(), |j| coef[j] != 0.0);
        let positions = self.widen(&support);
        let selection = self.select(&positions)?;
        let raw = selection.raw_coef(positions.iter().map(|&j| &coef[j]));
        Ok(Predictor { selection, raw })
    }
}

/// A standardised column is `factor` times the raw column `raw`, plus `constant`.
#[derive(Clone, Copy)]
struct Recipe {
    raw: usize,
    factor: f64,
    constant: f64,
}

/// Some standardised columns. "Raw" means as the kernels see them: ones, then shifted columns.
pub struct Selection<'a> {
    pub matrix: &'a dyn Matrix,
    pub positions: Vec<usize>,
    pub columns: Columns,
    recipes: Vec<Recipe>,
}

impl Selection<'_> {
    pub fn len(&self) -> usize {
        self.recipes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.recipes.is_empty()
    }

    pub fn raw_width(&self) -> usize {
        self.columns.len() + 1
    }

    /// The raw column that each standardised one comes from.
    pub fn raw_places(&self) -> impl Iterator<Item = usize> {
        self.recipes.iter().map(|recipe| recipe.raw)
    }

    /// Turns changes in the raw coefficients, a column of `length` values for each, into changes in
    /// the standardised ones up to scale. Only the intercept differs: it moves to the columns' centre.
    pub fn recentre(&self, changes: &mut [f64], length: usize) {
        let (intercept, others) = changes.split_at_mut(length);
        for recipe in self.recipes.iter().filter(|recipe| recipe.constant != 0.0) {
            add_scaled(
                intercept,
                -recipe.constant / recipe.factor,
                &others[(recipe.raw - 1) * length..][..length],
            );
        }
    }

    /// The coefficients of the raw columns that give the same predictor.
    pub fn raw_coef<'c>(&self, coef: impl IntoIterator<Item = &'c f64>) -> Vec<f64> {
        let (mut raw, mut constant) = (vec![0.0; self.raw_width()], 0.0);
        for (recipe, value) in self.recipes.iter().zip(coef) {
            raw[recipe.raw] = recipe.factor * value;
            constant += recipe.constant * value;
        }
        raw[0] += constant;
        raw
    }

    /// The matrix that gives, on raw rows, the quadratic form that `form` gives on standardised ones.
    pub fn raw_form(&self, form: MatRef<f64>) -> Mat<f64> {
        let mut raw = Mat::zeros(self.raw_width(), self.raw_width());
        for (column, recipe) in form.col_iter().zip(&self.recipes) {
            let half = self.raw_coef(column.iter());
            add_scaled(raw.col_as_slice_mut(recipe.raw), recipe.factor, &half);
            add_scaled(raw.col_as_slice_mut(0), recipe.constant, &half);
        }
        raw
    }

    /// Products with the standardised columns times `factor`, from those with the raw ones.
    pub fn standardize(&self, raw: &[f64], factor: f64) -> Vec<f64> {
        self.recipes.iter().map(|r| factor * (r.factor * raw[r.raw] + r.constant * raw[0])).collect()
    }

    /// The standardised Gram matrix times `factor`, from the lower triangle of the raw one.
    pub fn standardize_gram(&self, lower: &Mat<f64>, factor: f64) -> Mat<f64> {
        let first = lower.col_as_slice(0);
        let mut gram = Mat::zeros(self.len(), self.len());
        for (j, b) in self.recipes.iter().enumerate() {
            let (raw, out) = (lower.col_as_slice(b.raw), gram.col_as_slice_mut(j));
            let with_ones = b.factor * first[b.raw] + b.constant * first[0];
            for (out, a) in out[j..].iter_mut().zip(&self.recipes[j..]) {
                *out = factor
                    * (a.factor * (b.factor * raw[a.raw] + b.constant * first[a.raw])
                        + a.constant * with_ones);
            }
        }
        crate::linalg::mirror_lower(&mut gram);
        gram
    }

    /// Standardised rows, from a dense panel of raw ones.
    pub fn standardize_rows(&self, raw: MatRef<f64>) -> Mat<f64> {
        Mat::from_fn(raw.nrows(), self.len(), |i, j| {
            let recipe = self.recipes[j];
            recipe.factor * raw[(i, recipe.raw)] + recipe.constant * raw[(i, 0)]
        })
    }

    /// Sets `out` to the standardised `rows`, which may be in any order, one after another.
    pub fn gather_rows(&self, rows: &[usize], panel: &mut Panel, out: &mut Vec<f64>) {
        self.matrix.gather(rows, &self.columns, panel);
        out.resize(rows.len() * self.len(), 0.0);
        for (j, recipe) in self.recipes.iter().enumerate() {
            for (row, raw) in out.chunks_exact_mut(self.len()).zip(panel.column(recipe.raw)) {
                row[j] = recipe.factor * raw + recipe.constant;
            }
        }
    }

    /// Copies at most a block of the raw columns' rows into `panel`.
    pub fn load(&self, rows: Range<usize>, panel: &mut Panel) {
        self.matrix.load(rows.clone(), &self.columns, &[1.0; BLOCK][..rows.len()], panel);
    }

    /// The same, for rows that are not in cache yet.
    pub fn fetch_and_load(&self, rows: Range<usize>, panel: &mut Panel) {
        self.matrix.fetch(rows.clone(), self.columns.len());
        self.load(rows, panel);
    }

    /// Adds the products of `vector` with the raw columns to `out`.
    pub fn add_cross(&self, rows: Range<usize>, vector: &[f64], out: &mut [f64]) {
        out[0] += sum(vector);
        if !self.columns.is_empty() {
            self.matrix.multiply_transposed(rows, &self.columns, vector, &mut out[1..]);
        }
    }
}

pub struct Predictor<'a> {
    selection: Selection<'a>,
    raw: Vec<f64>,
}

impl Predictor<'_> {
    pub fn width(&self) -> usize {
        self.selection.columns.len()
    }

    pub fn fill(&self, rows: Range<usize>, offset: Option<&[f64]>, out: &mut [f64]) {
        match offset {
            Some(offset) => {
                out.iter_mut().zip(&offset[rows.clone()]).for_each(|(out, x)| *out = x + self.raw[0])
            }
            None => out.fill(self.raw[0]),
        }
        if self.width() > 0 {
            self.selection.matrix.multiply(rows, &self.selection.columns, &self.raw[1..], out);
        }
    }
}

/// The weighted sum of squares of each standardised row, ready to be computed block by block.
pub struct Squares<'a> {
    selection: Selection<'a>,
    quadratic: Vec<f64>,
    linear: Option<Vec<f64>>,
}

impl<'a> Squares<'a> {
    /// With a weight for each of `positions`.
    pub fn new(design: Design<'a>, positions: &[usize], weights: &[f64]) -> Result<Self> {
        check_length("the inverse Hessian", weights.len(), positions.len())?;
        check_positions(positions, design.dimension())?;
        let (mut all, selection) = (vec![0.0; design.dimension()], design.select(&design.widen(positions))?);
        positions.iter().zip(weights).for_each(|(&j, &weight)| all[j] = weight);
        let weights: &Vec<f64> = &selection.positions.iter().map(|&j| all[j]).collect();
        let constants: Vec<f64> = selection.recipes.iter().map(|r| r.constant * r.constant).collect();
        let (mut quadratic, mut linear) =
            (vec![0.0; selection.raw_width()], vec![0.0; selection.raw_width()]);
        for (recipe, weight) in selection.recipes.iter().zip(weights) {
            quadratic[recipe.raw] = weight * recipe.factor * recipe.factor;
            linear[recipe.raw] = 2.0 * weight * recipe.factor * recipe.constant;
        }
        quadratic[0] += dot(&constants, weights);
        Ok(Self { selection, quadratic, linear: linear.iter().any(|&x| x != 0.0).then_some(linear) })
    }

    pub fn width(&self) -> usize {
        self.selection.len()
    }

    pub fn fill(&self, rows: Range<usize>, out: &mut [f64]) {
        let Selection { matrix, columns, .. } = &self.selection;
        out.fill(self.quadratic[0]);
        match &self.linear {
            Some(linear) => matrix.multiply_both(rows, columns, [&self.quadratic[1..], &linear[1..]], out),
            None => matrix.multiply_squares(rows, columns, &self.quadratic[1..], out),
        }
    }
}
