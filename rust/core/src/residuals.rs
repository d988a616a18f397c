//! Per-row values of a fit: score residuals, curvatures and leverages.

use faer::Mat;

use crate::error::check_length;
use crate::matrix::Panel;
use crate::parallel::{chunk_rows, split};
use crate::pass::{Block, RowSum};
use crate::{Context, Result};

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

pub fn residuals(
    rows: RowSum,
    coef: &[f64],
    leverage: Leverage,
    out: RowValues,
    context: Context,
) -> Result<()> {
    let (design, count) = (rows.design, rows.design.rows());
    rows.source.check(count)?;
    for length in [out.score.len(), out.curvature.len(), out.leverage.len()] {
        check_length("an output", length, count)?;
    }
    let predictor = design.predictor(coef)?;
    let (selection, form, squares);
    match leverage {
        Leverage::None => (selection, form, squares) = (design.select(&[])?, None, None),
        Leverage::Exact { positions, inverse } => {
            check_length("the inverse Hessian", inverse.nrows() * inverse.ncols(), positions.len().pow(2))?;
            selection = design.select(positions)?;
            (form, squares) = (Some(selection.raw_form(inverse.as_ref())), None);
        }
        Leverage::Diagonal { positions, inverse } => {
            check_length("the inverse Hessian", inverse.len(), positions.len())?;
            let mut weights = vec![0.0; design.dimension()];
            let widened = design.widen(positions);
            positions.iter().zip(inverse).for_each(|(&j, &weight)| weights[j] = weight);
            selection = design.select(&widened)?;
            (form, squares) =
                (None, Some(selection.squares(&widened.iter().map(|&j| weights[j]).collect::<Vec<_>>())));
        }
    }
    let stored = design.matrix.work_per_row(selection.len());
    let work = 16
        + design.matrix.work_per_row(predictor.width())
        + if form.is_some() { stored * stored / 2 } else { stored };
    let size = chunk_rows(count, work, 0);
    let outputs =
        out.score.chunks_mut(size).zip(out.curvature.chunks_mut(size)).zip(out.leverage.chunks_mut(size));
    context.fold(
        split(0..count, size).zip(outputs).collect(),
        |(chunk, ((score, curvature), leverage)), block: &mut Block| {
            let step = if form.is_some() {
                Panel::best_rows(selection.raw_width())
            } else {
                design.matrix.tile_rows()
            };
            for part in split(chunk.clone(), step) {
                let (places, length) = (part.start - chunk.start..part.end - chunk.start, part.len());
                block.differentiate(rows.source, &predictor, part.clone(), 0);
                score[places.clone()].copy_from_slice(&block.score[..length]);
                curvature[places.clone()].copy_from_slice(&block.curvature[..length]);
                let leverage = &mut leverage[places];
                if let Some(form) = &form {
                    selection.load(part, &mut block.panel);
                    block.panel.quadratic_forms(form, leverage);
                } else if let Some(squares) = &squares {
                    squares.fill(part, leverage);
                } else {
                    continue;
                }
                leverage
                    .iter_mut()
                    .zip(&block.curvature)
                    .for_each(|(h, curvature)| *h = (*h * curvature).clamp(0.0, 1.0));
            }
        },
        |()| {},
    )
}
