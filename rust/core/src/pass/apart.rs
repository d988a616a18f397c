//! Matrix-vector products for each side in turn, while the rows are in cache.

use std::ops::Range;

use super::{Block, Products, Side, Visit};
use crate::design::{Predictor, Selection};
use crate::parallel::{BLOCK, split};
use crate::{Context, Design, Result};

enum Route<'a> {
    /// Both products read X in place.
    Matrix { predictor: Option<Predictor<'a>>, crossed: Selection<'a> },
    /// The panel holds all that the predictor and the products need.
    Panel { raw_coef: Option<Vec<f64>>, loaded: &'a Selection<'a> },
    /// The scores are kept, so that threads can share out the columns of a wide matrix afterwards.
    Afterwards { predictor: Option<Predictor<'a>> },
}

impl<'a> Route<'a> {
    fn new(design: Design<'a>, side: &Side<'a>) -> Result<Self> {
        let predictor = || side.coef.map(|coef| design.predictor(coef)).transpose();
        if design.matrix.splits_by_columns() && side.thinning == 1 && side.crossed.len() > BLOCK {
            return Ok(Self::Afterwards { predictor: predictor()? });
        }
        let suffices = |loaded: &&Selection| {
            let narrow = side.crossed == loaded.positions && loaded.len() < design.dimension() / 2;
            side.panel_thinning == side.thinning
                && (narrow || side.crossed.is_empty())
                && side.support().all(|j| loaded.positions.binary_search(&j).is_ok())
        };
        Ok(match side.loaded.filter(suffices) {
            Some(loaded) => {
                let raw_coef =
                    side.coef.map(|coef| loaded.raw_coef(loaded.positions.iter().map(|&j| &coef[j])));
                Self::Panel { raw_coef, loaded }
            }
            None => {
                Self::Matrix { predictor: predictor()?, crossed: design.select(&design.widen(side.crossed))? }
            }
        })
    }

    /// The raw columns of the predictor and of the products.
    fn widths(&self) -> (usize, usize) {
        let width = |predictor: &Option<Predictor>| predictor.as_ref().map_or(0, Predictor::width);
        match self {
            Self::Matrix { predictor, crossed } => (width(predictor), crossed.raw_width()),
            Self::Panel { loaded, .. } => (loaded.raw_width(), loaded.raw_width()),
            Self::Afterwards { predictor } => (width(predictor), 0),
        }
    }
}

pub struct Apart<'a> {
    design: Design<'a>,
    sides: &'a [Side<'a>],
    routes: Vec<Route<'a>>,
}

impl<'a> Apart<'a> {
    pub fn new(design: Design<'a>, sides: &'a [Side<'a>]) -> Result<Self> {
        Ok(Self {
            design,
            sides,
            routes: sides.iter().map(|side| Route::new(design, side)).collect::<Result<_>>()?,
        })
    }

    /// The multiply-adds for a row, and the count of the products.
    pub fn cost(&self) -> (usize, usize) {
        let stored = |columns| self.design.matrix.work_per_row(columns);
        self.sides.iter().zip(&self.routes).fold((0, 0), |(work, output), (side, route)| {
            let (predicted, crossed) = route.widths();
            (work + (stored(predicted) + stored(crossed)) / side.thinning, output + crossed)
        })
    }

    /// How many rows of a block to take at a time.
    fn step(&self, block: &Range<usize>) -> usize {
        let tile_rows = self.design.matrix.tile_rows();
        let own = self.sides.iter().filter(|side| side.loaded.is_none() || side.loads(block).is_some());
        // A panel is loaded while its rows are still in cache, but must be deep enough for its products.
        let most = if self.sides.iter().any(|side| side.loads(block).is_some()) {
            tile_rows.max(BLOCK / 2)
        } else if self.sides.len() > 1 {
            tile_rows
        } else {
            BLOCK
        };
        own.fold(most, |step, side| step.min(side.step))
    }

    pub fn read(&self, chunk: Range<usize>, block: &mut Block, visit: Visit) -> Vec<Products> {
        let zeros = |route: &Route| Products { raw: vec![0.0; route.widths().1], scores: Vec::new() };
        let mut products: Vec<Products> = self.routes.iter().map(zeros).collect();
        for whole in split(chunk, BLOCK).filter(|rows| self.sides.iter().any(|side| side.takes(rows))) {
            for rows in split(whole.clone(), self.step(&whole)) {
                for (k, side) in self.sides.iter().enumerate().filter(|(_, side)| side.takes(&whole)) {
                    let loaded = side.loads(&whole);
                    self.differentiate(k, rows.clone(), block, &mut products[k]);
                    if let Some(loaded) = loaded {
                        self.load(k, loaded, rows.clone(), block);
                    }
                    visit(k, rows.clone(), loaded.is_some(), block);
                }
            }
        }
        products
    }

    fn differentiate(&self, k: usize, rows: Range<usize>, block: &mut Block, products: &mut Products) {
        let (side, length) = (&self.sides[k], rows.len());
        let (predictor, crossed) = match &self.routes[k] {
            Route::Matrix { predictor, crossed } => (predictor, Some(crossed)),
            Route::Afterwards { predictor } => (predictor, None),
            Route::Panel { raw_coef, loaded } => {
                loaded.load(rows.clone(), &mut block.panel);
                if let Some(raw_coef) = raw_coef {
                    match side.source.offset() {
                        Some(offset) => block.eta[..length].copy_from_slice(&offset[rows.clone()]),
                        None => block.eta[..length].fill(0.0),
                    }
                    block.panel.add_product(raw_coef, &mut block.eta[..length]);
                }
                side.derive(rows, 0, block);
                if !side.crossed.is_empty() {
                    block.panel.add_cross(&block.score[..length], &mut products.raw);
                }
                return;
            }
        };
        let tile_rows = match (crossed.is_none_or(|crossed| crossed.columns.is_in_place()), predictor) {
            (false, _) => BLOCK,
            (true, Some(_)) => self.design.matrix.tile_rows(),
            // A single product has nothing to keep in cache, and long runs stream better.
            (true, None) => 4 * self.design.matrix.tile_rows(),
        };
        for tile in split(rows.clone(), tile_rows) {
            let at = tile.start - rows.start;
            if let Some(predictor) = predictor {
                predictor.fill(tile.clone(), side.source.offset(), &mut block.eta[at..][..tile.len()]);
            }
            side.derive(tile.clone(), at, block);
            let scores = &block.score[at..][..tile.len()];
            match crossed {
                Some(crossed) => crossed.add_cross(tile, scores, &mut products.raw),
                None => products.scores.extend(scores),
            }
        }
    }

    fn load(&self, k: usize, loaded: &Selection, rows: Range<usize>, block: &mut Block) {
        let (length, rooted) = (rows.len(), self.sides[k].rooted);
        if rooted {
            block.root_curvature(length);
        }
        match (matches!(self.routes[k], Route::Panel { .. }), rooted) {
            (true, true) => block.panel.scale_rows(&block.spare[..length]),
            (true, false) => {}
            (false, true) => {
                loaded.matrix.load(rows, &loaded.columns, &block.spare[..length], &mut block.panel)
            }
            (false, false) => loaded.load(rows, &mut block.panel),
        }
    }

    pub fn finish(&self, k: usize, products: Products, context: Context) -> Result<Vec<f64>> {
        let positions = self.sides[k].crossed;
        match &self.routes[k] {
            Route::Matrix { crossed, .. } => Ok(products.pick(crossed, positions)),
            Route::Panel { loaded, .. } => Ok(products.pick(loaded, positions)),
            Route::Afterwards { .. } => cross_by_columns(self.design, positions, &products.scores, context),
        }
    }
}

/// The products of `vector` with the columns at `positions`, which threads share out.
fn cross_by_columns(
    design: Design,
    positions: &[usize],
    vector: &[f64],
    context: Context,
) -> Result<Vec<f64>> {
    let parts = context.map(positions.chunks(2 * BLOCK).collect(), |positions| {
        let selection = design.select(positions)?;
        let mut raw = vec![0.0; selection.raw_width()];
        selection.add_cross(0..design.rows(), vector, &mut raw);
        Ok(selection.standardize(&raw, 1.0))
    })?;
    Ok(parts.concat())
}
