//! Per-row values of a fit: score residuals, curvatures and leverages.

use std::ops::Range;

use faer::Mat;

use crate::design::{Selection, Squares};
use crate::error::check_length;
use crate::matrix::Panel;
use crate::pass::{self, Block, Output, Side, Source, Tally};
use crate::{Context, Design, Result};

/// An inverse of the Hessian summed over rows, on the columns `positions`.
pub enum Leverage<'a> {
    None,
    Exact {
        positions: &'a [usize],
        inverse: &'a Mat<f64>,
    },
    /// Only a diagonal: it ignores correlation between columns, and costs no more than a read.
    Diagonal {
        positions: &'a [usize],
        inverse: &'a [f64],
    },
}

/// Where to write each row's values.
pub struct RowValues<'a> {
    pub score: &'a mut [f64],
    pub curvature: &'a mut [f64],
    pub leverage: &'a mut [f64],
}

/// How each row's quadratic form is found.
enum Forms<'a> {
    None,
    Exact(Selection<'a>, Mat<f64>),
    Diagonal(Squares<'a>),
}

/// The values of one fit to compute, and where to write them.
pub struct Residuals<'a> {
    design: Design<'a>,
    source: Source<'a>,
    coef: &'a [f64],
    forms: Forms<'a>,
    outputs: [Output<'a>; 3],
}

impl<'a> Residuals<'a> {
    pub fn new(
        design: Design<'a>,
        source: Source<'a>,
        coef: &'a [f64],
        leverage: Leverage,
        out: RowValues<'a>,
    ) -> Result<Self> {
        let forms = match leverage {
            Leverage::None => Forms::None,
            Leverage::Exact { positions, inverse } => {
                check_length(
                    "the inverse Hessian",
                    inverse.nrows() * inverse.ncols(),
                    positions.len().pow(2),
                )?;
                let selection = design.select(positions)?;
                let form = selection.raw_form(inverse.as_ref());
                Forms::Exact(selection, form)
            }
            Leverage::Diagonal { positions, inverse } => {
                Forms::Diagonal(Squares::new(design, positions, inverse)?)
            }
        };
        let output = |values| Output::new(values, design.rows());
        let outputs = [output(out.score)?, output(out.curvature)?, output(out.leverage)?];
        Ok(Self { design, source, coef, forms, outputs })
    }
}

impl Tally for Residuals<'_> {
    type Sums = ();

    fn side(&self) -> Side<'_> {
        let plain = Side { coef: self.source.needs(self.coef), work: 16, ..Side::new(self.source) };
        let matrix = self.design.matrix;
        match &self.forms {
            Forms::None => plain,
            Forms::Exact(selection, _) => Side {
                loaded: Some(selection),
                step: Panel::best_rows(selection.raw_width()),
                work: 16 + matrix.work_per_row(selection.len()).pow(2) / 2,
                ..plain
            },
            Forms::Diagonal(squares) => {
                Side { step: matrix.tile_rows(), work: 16 + matrix.work_per_row(squares.width()), ..plain }
            }
        }
    }

    fn empty(&self) {}

    fn add(&self, rows: Range<usize>, _: bool, block: &mut Block, (): &mut ()) {
        let (first, length) = (rows.start, rows.len());
        self.outputs[0].write(first, &block.score[..length]);
        self.outputs[1].write(first, &block.curvature[..length]);
        let leverage = &mut block.spare[..length];
        match &self.forms {
            Forms::None => return,
            Forms::Exact(_, form) => block.panel.quadratic_forms(form, leverage),
            Forms::Diagonal(squares) => squares.fill(rows, leverage),
        }
        leverage
            .iter_mut()
            .zip(&block.curvature)
            .for_each(|(h, curvature)| *h = (*h * curvature).clamp(0.0, 1.0));
        self.outputs[2].write(first, leverage);
    }

    fn merge((): &mut (), (): ()) {}
}

/// Writes the values of each fit. They share one pass.
pub fn residuals(design: Design, fits: &[Residuals], context: Context) -> Result<()> {
    pass::run(design, fits, context).map(drop)
}
