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
    /// A column for each wide side: first its predictor, then its scores.
    vectors: Panel,
}

/// How a side's predictor and products are found.
enum Share {
    /// With those of the other wide sides, in this column of the vectors.
    Wide(usize),
    /// By themselves: the side uses too few of the columns to gain from a matrix product.
    Narrow { places: Vec<usize>, coef: Vec<f64> },
}

pub struct Joint<'a> {
    sides: &'a [Side<'a>],
    all: Selection<'a>,
    shares: Vec<Share>,
    wide_sides: usize,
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
        let place = |column: &usize| 1 + all.columns.index.partition_point(|other| other < column);
        let (mut wide, mut crosses) = (Vec::new(), false);
        let mut share = |side: &Side| {
            let (coef, mut places) = (raw_coef(side), vec![0]);
            places.extend(
                side.support()
                    .chain(side.crossed.iter().copied())
                    .filter(|&j| j > 0)
                    .map(|j| place(&(j - 1))),
            );
            places.sort_unstable();
            places.dedup();
            if ADVANTAGE * places.len() <= all.raw_width() {
                return Share::Narrow { coef: places.iter().map(|&place| coef[place]).collect(), places };
            }
            crosses |= !side.crossed.is_empty();
            wide.push(coef);
            Share::Wide(wide.len() - 1)
        };
        let shares = sides.iter().map(&mut share).collect();
        let (wide_sides, predictors) = (wide.len(), Combinations::new(&wide));
        let places = sides
            .iter()
            .map(|side| side.loaded.iter().flat_map(|loaded| &loaded.columns.index).map(place).collect())
            .collect();
        Ok(Some(Self { sides, all, shares, wide_sides, predictors, places, crosses }))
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
        let mut products = Mat::zeros(self.all.raw_width(), self.wide_sides);
        let mut narrow: Vec<Vec<f64>> =
            self.shares
                .iter()
                .map(|share| {
                    if let Share::Narrow { places, .. } = share {
                        vec![0.0; places.len()]
                    } else {
                        Vec::new()
                    }
                })
                .collect();
        // The panel must stay in the second-level cache.
        let step = match self.all.raw_width() {
            0..=128 => BLOCK,
            129..=256 => BLOCK / 2,
            _ => BLOCK / 4,
        };
        for whole in split(chunk, BLOCK).filter(|rows| self.sides.iter().any(|side| side.takes(rows))) {
            for rows in split(whole.clone(), step) {
                self.all.load(rows.clone(), &mut shared.columns);
                shared.vectors.set_combinations(&shared.columns, &self.predictors);
                for (k, side) in self.sides.iter().enumerate() {
                    if !side.takes(&whole) {
                        if let Share::Wide(column) = self.shares[k] {
                            shared.vectors.column_mut(column).fill(0.0);
                        }
                        continue;
                    }
                    let loads = side.loads(&whole).is_some();
                    self.differentiate(k, rows.clone(), shared, block, &mut narrow[k]);
                    if loads {
                        self.load(k, rows.len(), shared, block);
                    }
                    visit(k, rows.clone(), loads, block);
                }
                if self.crosses {
                    shared.columns.add_cross_each(&shared.vectors, &mut products);
                }
            }
        }
        let own = |(share, own): (&Share, Vec<f64>)| match share {
            Share::Wide(column) => products.col_as_slice(*column).to_vec(),
            Share::Narrow { places, .. } => {
                let mut raw = vec![0.0; self.all.raw_width()];
                places.iter().zip(own).for_each(|(&place, product)| raw[place] = product);
                raw
            }
        };
        self.shares.iter().zip(narrow).map(own).map(|raw| Products { raw, scores: Vec::new() }).collect()
    }

    /// Fills `block` for side `k`. A wide one leaves its scores in the place of its predictor.
    fn differentiate(
        &self,
        k: usize,
        rows: Range<usize>,
        shared: &mut Shared,
        block: &mut Block,
        products: &mut [f64],
    ) {
        let (side, length) = (&self.sides[k], rows.len());
        let eta = &mut block.eta[..length];
        match &self.shares[k] {
            Share::Wide(column) => eta.copy_from_slice(shared.vectors.column(*column)),
            Share::Narrow { places, coef } => {
                eta.fill(0.0);
                shared.columns.add_product_of(places, coef, eta);
            }
        }
        if let Some(offset) = side.source.offset() {
            add_scaled(eta, 1.0, &offset[rows.clone()]);
        }
        side.derive(rows, 0, block);
        let score = &block.score[..length];
        match &self.shares[k] {
            _ if side.crossed.is_empty() => {}
            Share::Wide(column) => shared.vectors.column_mut(*column).copy_from_slice(score),
            Share::Narrow { places, .. } => shared.columns.add_cross_of(places, score, products),
        }
    }

    fn load(&self, k: usize, length: usize, shared: &Shared, block: &mut Block) {
        if self.sides[k].rooted {
            block.root_curvature(length);
        } else {
            block.spare.fill(1.0);
        }
        block.panel.copy_columns(&shared.columns, &self.places[k], &block.spare[..length]);
    }

    pub fn finish(&self, k: usize, products: Products) -> Vec<f64> {
        products.pick(&self.all, self.sides[k].crossed)
    }
}
