//! Products with the standardised design. Several of one kind share one pass.

use std::ops::Range;

use faer::Mat;

use crate::design::Selection;
use crate::error::check_length;
use crate::kernels::add_scaled;
use crate::matrix::Gram;
use crate::matrix::Panel;
use crate::parallel::{BLOCK, split};
use crate::pass::{self, Block, Output, Side, Source, Tally};
use crate::{Context, Design, Result};

/// A linear predictor to compute, and where to write it.
pub struct Prediction<'a> {
    coef: &'a [f64],
    offset: Option<&'a [f64]>,
    output: Output<'a>,
}

impl<'a> Prediction<'a> {
    pub fn new(
        design: Design,
        coef: &'a [f64],
        offset: Option<&'a [f64]>,
        out: &'a mut [f64],
    ) -> Result<Self> {
        check_length("the offset", offset.map_or(design.rows(), <[f64]>::len), design.rows())?;
        Ok(Self { coef, offset, output: Output::new(out, design.rows())? })
    }
}

impl Tally for Prediction<'_> {
    type Sums = ();

    fn side(&self) -> Side<'_> {
        Side { coef: Some(self.coef), ..Side::new(Source::ZEROS) }
    }

    fn empty(&self) {}

    fn add(&self, rows: Range<usize>, _: bool, block: &mut Block, (): &mut ()) {
        let eta = &mut block.eta[..rows.len()];
        if let Some(offset) = self.offset {
            add_scaled(eta, 1.0, &offset[rows.clone()]);
        }
        self.output.write(rows.start, eta);
    }

    fn merge((): &mut (), (): ()) {}
}

pub fn predict(design: Design, predictions: &[Prediction], context: Context) -> Result<()> {
    pass::run(design, predictions, context).map(drop)
}

/// The products of each vector with the ones and all standardised columns.
pub fn cross(design: Design, vectors: &[&[f64]], context: Context) -> Result<Vec<Vec<f64>>> {
    let all: Vec<usize> = (0..design.dimension()).collect();
    let sources =
        vectors.iter().map(|&vector| Source::Given { score: Some(vector), curvature: None, third: None });
    let sides: Vec<Side> = sources.map(|source| Side { crossed: &all, ..Side::new(source) }).collect();
    Ok(pass::run(design, &sides, context)?.into_iter().map(|((), products)| products).collect())
}

/// The standardised columns at `positions`, as a dense matrix.
pub fn columns(design: Design, positions: &[usize]) -> Result<Mat<f64>> {
    let selection = design.select(positions)?;
    let (mut out, mut panel) = (Mat::zeros(design.rows(), positions.len()), Panel::default());
    for rows in split(0..design.rows(), BLOCK) {
        design.matrix.gather(&rows.clone().collect::<Vec<_>>(), &selection.columns, &mut panel);
        out.subrows_mut(rows.start, rows.len()).copy_from(selection.standardize_rows(panel.view()));
    }
    Ok(out)
}

struct Weighted<'a> {
    selection: Selection<'a>,
    weights: Option<&'a [f64]>,
}

impl Tally for Weighted<'_> {
    type Sums = Gram;

    fn side(&self) -> Side<'_> {
        let entries = self.selection.raw_width().pow(2);
        Side {
            loaded: Some(&self.selection),
            rooted: self.weights.is_some(),
            step: BLOCK / 2,
            work: entries,
            output: entries,
            ..Side::new(Source::Given { score: None, curvature: self.weights, third: None })
        }
    }

    fn empty(&self) -> Gram {
        Gram::zeros(self.selection.raw_width())
    }

    fn add(&self, _: Range<usize>, _: bool, block: &mut Block, sums: &mut Gram) {
        sums.add(&block.panel);
    }

    fn merge(total: &mut Gram, part: Gram) {
        total.merge(&part);
    }
}

/// The weighted Gram matrix of each set of standardised columns.
pub fn grams(
    design: Design,
    weights: Option<&[f64]>,
    sets: &[Vec<usize>],
    context: Context,
) -> Result<Vec<Mat<f64>>> {
    let grams = sets.iter().map(|set| Ok(Weighted { selection: design.select(set)?, weights }));
    let grams = grams.collect::<Result<Vec<_>>>()?;
    let found = pass::run(design, &grams, context)?;
    Ok(grams
        .iter()
        .zip(found)
        .map(|(gram, (total, _))| gram.selection.standardize_gram(&total.lower(), 1.0))
        .collect())
}
