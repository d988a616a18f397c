//! One pass over the rows, which serves any number of right-hand sides.
//!
//! For each side it finds the predictor, the rows' derivatives and the scores' products with the
//! columns. What else a side wants from a block of rows, its [`Tally`] adds up.

mod apart;
mod block;
mod joint;
mod output;

use std::ops::Range;

pub use block::{Block, Fold, Source};
pub use output::Output;

use crate::design::Selection;
use crate::error::{check_length, check_positions};
use crate::parallel::{BLOCK, chunk_rows, split};
use crate::{Context, Design, Result};
use apart::Apart;
use joint::Joint;

/// Replaces the scores of some rows, which lie in the block from place `at` on.
pub trait Rescore: Sync {
    fn rescore(&self, rows: Range<usize>, at: usize, block: &mut Block);
}

/// What one right-hand side needs of the rows.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub source: Source<'a>,
    /// The coefficients of the predictor, if there is one.
    pub coef: Option<&'a [f64]>,
    /// What turns the scores into the vector whose products are wanted.
    pub rescored: Option<&'a dyn Rescore>,
    /// The positions whose products with the scores are wanted.
    pub crossed: &'a [usize],
    /// The columns that the tally finds in its block's panel.
    pub loaded: Option<&'a Selection<'a>>,
    /// Whether the panel's rows come times the roots of their curvatures.
    pub rooted: bool,
    /// One block in so many takes part, and one in `panel_thinning`, a multiple, is loaded.
    pub thinning: usize,
    pub panel_thinning: usize,
    /// The most rows that the tally should see at a time.
    pub step: usize,
    /// The tally's own multiply-adds for a row, and the count of the numbers that it sums.
    pub work: usize,
    pub output: usize,
}

impl<'a> Side<'a> {
    pub fn new(source: Source<'a>) -> Self {
        Self {
            source,
            coef: None,
            rescored: None,
            crossed: &[],
            loaded: None,
            rooted: false,
            thinning: 1,
            panel_thinning: 1,
            step: BLOCK,
            work: 2,
            output: 0,
        }
    }

    fn check(&self, design: Design) -> Result<()> {
        self.source.check(design.rows())?;
        self.coef
            .map_or(Ok(()), |coef| check_length("the coefficient vector", coef.len(), design.dimension()))?;
        check_positions(self.crossed, design.dimension())
    }

    fn derive(&self, rows: Range<usize>, at: usize, block: &mut Block) {
        block.derive(self.source, rows.clone(), at);
        if let Some(rescored) = self.rescored {
            rescored.rescore(rows, at, block);
        }
    }

    fn takes(&self, rows: &Range<usize>) -> bool {
        (rows.start / BLOCK).is_multiple_of(self.thinning)
    }

    /// The columns to load for these rows, if any.
    fn loads(&self, rows: &Range<usize>) -> Option<&'a Selection<'a>> {
        self.loaded.filter(|_| (rows.start / BLOCK).is_multiple_of(self.panel_thinning))
    }

    fn support(&self) -> impl Iterator<Item = usize> {
        let coef = self.coef.unwrap_or_default();
        (0..coef.len()).filter(|&j| coef[j] != 0.0)
    }
}

/// A right-hand side, and the sums that it takes from each block of rows.
pub trait Tally: Sync {
    type Sums: Send;

    fn side(&self) -> Side<'_>;

    fn empty(&self) -> Self::Sums;

    /// `block` holds the predictor and derivatives of `rows`, and their panel if `loaded`.
    fn add(&self, rows: Range<usize>, loaded: bool, block: &mut Block, sums: &mut Self::Sums);

    fn merge(total: &mut Self::Sums, part: Self::Sums);
}

/// A side that wants its scores' products and nothing else.
impl Tally for Side<'_> {
    type Sums = ();

    fn side(&self) -> Side<'_> {
        *self
    }

    fn empty(&self) {}

    fn add(&self, _: Range<usize>, _: bool, _: &mut Block, (): &mut ()) {}

    fn merge((): &mut (), (): ()) {}
}

/// Hands side `k` a block: `visit(k, rows, loaded, block)`.
type Visit<'a> = &'a mut dyn FnMut(usize, Range<usize>, bool, &mut Block);

/// How X is multiplied.
enum Reader<'a> {
    Apart(Apart<'a>),
    Joint(Box<Joint<'a>>),
}

#[derive(Default)]
struct Scratch {
    block: Block,
    shared: joint::Shared,
}

/// For each tally, its sums and its scores' products with the standardised columns `crossed`.
pub fn run<T: Tally>(design: Design, tallies: &[T], context: Context) -> Result<Vec<(T::Sums, Vec<f64>)>> {
    let sides: Vec<Side> = tallies.iter().map(T::side).collect();
    sides.iter().try_for_each(|side| side.check(design))?;
    let reader = match Joint::new(design, &sides)? {
        Some(joint) => Reader::Joint(Box::new(joint)),
        None => Reader::Apart(Apart::new(design, &sides)?),
    };
    let (reading, crossed) = match &reader {
        Reader::Apart(apart) => apart.cost(),
        Reader::Joint(joint) => joint.cost(),
    };
    let work = reading + sides.iter().map(|side| side.work).sum::<usize>();
    let size = chunk_rows(design.rows(), work, crossed + sides.iter().map(|side| side.output).sum::<usize>());
    let empty = || tallies.iter().map(T::empty).collect::<Vec<_>>();
    let (mut totals, mut products) = (empty(), Vec::<Products>::new());
    products.resize_with(sides.len(), Products::default);
    context.fold(
        split(0..design.rows(), size).collect(),
        |chunk, scratch: &mut Scratch| {
            let mut sums = empty();
            let visit: Visit =
                &mut |k, rows, loaded, block| tallies[k].add(rows, loaded, block, &mut sums[k]);
            let products = match &reader {
                Reader::Apart(apart) => apart.read(chunk, &mut scratch.block, visit),
                Reader::Joint(joint) => joint.read(chunk, &mut scratch.shared, &mut scratch.block, visit),
            };
            (sums, products)
        },
        |(sums, found)| {
            totals.iter_mut().zip(sums).for_each(|(total, sums)| T::merge(total, sums));
            products.iter_mut().zip(found).for_each(|(total, found)| total.merge(found));
        },
    )?;
    let finish = |(k, (sums, products)): (usize, (T::Sums, Products))| match &reader {
        Reader::Apart(apart) => Ok((sums, apart.finish(k, products, context)?)),
        Reader::Joint(joint) => Ok((sums, joint.finish(k, products))),
    };
    totals.into_iter().zip(products).enumerate().map(finish).collect()
}

/// A side's products with the raw columns, or its scores where the products are taken afterwards.
#[derive(Default)]
struct Products {
    raw: Vec<f64>,
    scores: Vec<f64>,
}

impl Products {
    fn merge(&mut self, other: Self) {
        self.raw.resize(other.raw.len(), 0.0);
        crate::kernels::add_scaled(&mut self.raw, 1.0, &other.raw);
        self.scores.extend(other.scores);
    }

    /// The standardised products on `positions`, which are among those of `selection`.
    fn pick(mut self, selection: &Selection, positions: &[usize]) -> Vec<f64> {
        self.raw.resize(selection.raw_width(), 0.0);
        let all = selection.standardize(&self.raw, 1.0);
        if all.len() == positions.len() {
            return all;
        }
        let mut pairs = selection.positions.iter().zip(all);
        positions.iter().filter_map(|j| pairs.find(|pair| pair.0 == j)).map(|pair| pair.1).collect()
    }
}
