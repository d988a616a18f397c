//! Matrix-matrix products for all sides at once, from one panel of the columns that any of them uses.

use std::ops::Range;

use faer::Mat;

use super::{Block, Products, Side, Visit};
use crate::design::Selection;
use crate::kernels::add_scaled;
use crate::kernels::combinations::Combinations;
use crate::matrix::Panel;
use crate::parallel::{BLOCK, split};
use crate::{Design, Result};

/// Beyond this, a panel that stays in cache is too shallow.
const MOST_COLUMNS: usize = 4 * BLOCK;

/// Loading a value into the panel costs about this many multiply-adds of a matrix-vector product,
/// and one of those costs as much as this many of a matrix-matrix product.
const ADVANTAGE: usize = 4;

#[derive(Default)]
pub struct Shared {
    columns: Panel,
    /// A column for each side: first its predictor, then its scores.
    vectors: Panel,
}

pub struct Joint<'a> {
    sides: &'a [Side<'a>],
    all: Selection<'a>,
    predictors: Combinations,
    /// For each side, where the raw columns that it loads lie in the shared panel.
    places: Vec<Vec<usize>>,
    crosses: bool,
}

impl<'a> Joint<'a> {
    /// `None` where separate products are quicker.
    pub fn new(design: Design<'a>, sides: &'a [Side<'a>]) -> Result<Option<Self>> {
        if sides.len() < 3 || design.matrix.is_sparse() {
            return Ok(None);
        }
        let (mut used, mut apart) = (vec![false; design.dimension()], 0);
        for side in sides {
            let support: Vec<usize> = side.support().collect();
            let loaded = side.loaded.map_or(&[][..], |loaded| &loaded.positions);
            support.iter().chain(side.crossed).chain(loaded).for_each(|&j| used[j] = true);
            apart += design.widen(&support).len() + design.widen(side.crossed).len();
            apart += ADVANTAGE / 2 * loaded.len() * side.thinning / side.panel_thinning;
        }
        let positions: Vec<usize> = (0..used.len()).filter(|&j| used[j]).collect();
        let crosses = sides.iter().any(|side| !side.crossed.is_empty());
        let together = positions.len() * (ADVANTAGE + usize::from(crosses) * sides.len() / ADVANTAGE);
        if positions.len() > MOST_COLUMNS || apart <= together {
            return Ok(None);
        }
        let all = design.select(&positions)?;
        let raw_coef = |side: &Side| match side.coef {
            Some(coef) => all.raw_coef(positions.iter().map(|&j| &coef[j])),
            None => vec![0.0; all.raw_width()],
        };
        let predictors = Combinations::new(&sides.iter().map(raw_coef).collect::<Vec<_>>());
        let place = |column: &usize| 1 + all.columns.index.partition_point(|other| other < column);
        let places = sides
            .iter()
            .map(|side| side.loaded.iter().flat_map(|loaded| &loaded.columns.index).map(place).collect())
            .collect();
        Ok(Some(Self { sides, all, predictors, places, crosses }))
    }

    /// The multiply-adds for a row, and the count of the products.
    pub fn cost(&self) -> (usize, usize) {
        let products = self.all.raw_width() * self.sides.len();
        let thinning = self.sides.iter().map(|side| side.thinning).min().unwrap_or(1);
        ((self.all.raw_width() + 2 * products / ADVANTAGE) / thinning, products)
    }

    pub fn read(
        &self,
        chunk: Range<usize>,
        shared: &mut Shared,
        block: &mut Block,
        visit: Visit,
    ) -> Vec<Products> {
        let mut products = Mat::zeros(self.all.raw_width(), self.sides.len());
        let step = if self.all.raw_width() <= BLOCK / 2 { BLOCK / 2 } else { BLOCK / 4 };
        for whole in split(chunk, BLOCK).filter(|rows| self.sides.iter().any(|side| side.takes(rows))) {
            for rows in split(whole.clone(), step) {
                self.all.load(rows.clone(), &mut shared.columns);
                shared.vectors.set_combinations(&shared.columns, &self.predictors);
                for (k, side) in self.sides.iter().enumerate() {
                    if !side.takes(&whole) {
                        shared.vectors.column_mut(k).fill(0.0);
                        continue;
                    }
                    let loads = side.loads(&whole).is_some();
                    self.prepare(k, rows.clone(), loads, shared, block);
                    visit(k, rows.clone(), loads, block);
                }
                if self.crosses {
                    shared.columns.add_cross_each(&shared.vectors, &mut products);
                }
            }
        }
        let own = |k: usize| Products { raw: products.col_as_slice(k).to_vec(), scores: Vec::new() };
        (0..self.sides.len()).map(own).collect()
    }

    /// Fills `block` for side `k`, and leaves its scores in the place of its predictor.
    fn prepare(&self, k: usize, rows: Range<usize>, loads: bool, shared: &mut Shared, block: &mut Block) {
        let (side, length, vector) = (&self.sides[k], rows.len(), shared.vectors.column_mut(k));
        block.eta[..length].copy_from_slice(vector);
        if let Some(offset) = side.source.offset() {
            add_scaled(&mut block.eta[..length], 1.0, &offset[rows.clone()]);
        }
        side.derive(rows, 0, block);
        vector.copy_from_slice(&block.score[..length]);
        if loads {
            if side.rooted {
                block.root_curvature(length);
            } else {
                block.spare.fill(1.0);
            }
            block.panel.copy_columns(&shared.columns, &self.places[k], &block.spare[..length]);
        }
    }

    pub fn finish(&self, k: usize, products: Products) -> Vec<f64> {
        products.pick(&self.all, self.sides[k].crossed)
    }
}
