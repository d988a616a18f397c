//! The meat of the heteroskedasticity-robust sandwich, and the sums behind its degrees of freedom.

use std::ops::Range;

use faer::Mat;

use crate::design::{Predictor, Selection};
use crate::error::check_length;
use crate::kernels::{add_scaled, dot, vectorized};
use crate::linalg::add_lower;
use crate::matrix::Panel;
use crate::parallel::{BLOCK, chunk_rows, split};
use crate::pass::{Block, RowSum, Source};
use crate::{Context, Result};

/// Above this leverage the fit passes through the row, and its residual says nothing.
pub const FULL_LEVERAGE: f64 = 1.0 - 1e-7;

/// Row `i`, of leverage `h`, has the variance
/// `robust score² / (1 - h)^power + model curvature + floor h + added`.
#[derive(Clone, Copy, Default)]
pub struct RowVariance<'a> {
    pub robust: f64,
    pub power: i32,
    pub model: f64,
    pub floor: f64,
    /// At full leverage, the first term is replaced by this times the curvature.
    pub dispersion: f64,
    pub added: Option<&'a [f64]>,
}

pub struct Meat {
    /// The sum over rows of `variance z z'`.
    pub meat: Mat<f64>,
    /// The part of it that is due to `added`.
    pub added: Mat<f64>,
    /// For each coefficient, the sum of each row's contribution to its variance, and of their
    /// squares. Both are in a unit of the coefficient's own, which cancels in Satterthwaite's ratio.
    pub contributions: Vec<f64>,
    pub squared_contributions: Vec<f64>,
    pub full_leverage_rows: usize,
}

struct Plan<'a> {
    source: Source<'a>,
    predictor: Predictor<'a>,
    selection: Selection<'a>,
    form: Mat<f64>,
    variance: RowVariance<'a>,
}

impl Plan<'_> {
    fn empty(&self) -> Meat {
        let width = self.selection.raw_width();
        Meat {
            meat: Mat::zeros(width, width),
            added: Mat::zeros(width, width),
            contributions: vec![0.0; width],
            squared_contributions: vec![0.0; width],
            full_leverage_rows: 0,
        }
    }

    fn add(&self, rows: Range<usize>, block: &mut Block, sums: &mut Meat) {
        let (length, rule) = (rows.len(), self.variance);
        block.differentiate(self.source, &self.predictor, rows.clone(), 0);
        self.selection.matrix.load(
            rows.clone(),
            &self.selection.columns,
            &[1.0; BLOCK][..length],
            &mut block.panel,
        );
        let (forms, variances) = (&mut block.eta[..length], &mut block.spare[..length]);
        block.panel.project(&self.form, &mut block.projected, forms);
        let (score, curvature) = (&block.score[..length], &block.curvature[..length]);
        match rule.added {
            Some(added) => variances.copy_from_slice(&added[rows.clone()]),
            None => variances.fill(0.0),
        }
        vectorized(|| {
            for i in 0..length {
                let leverage = forms[i] * curvature[i];
                let (full, rest) = (leverage > FULL_LEVERAGE, 1.0 - leverage);
                let divisor =
                    if rule.power >= 1 { rest } else { 1.0 } * if rule.power >= 2 { rest } else { 1.0 };
                let squared =
                    if full { rule.dispersion * curvature[i] } else { score[i] * score[i] / divisor };
                variances[i] += rule.robust * squared + rule.model * curvature[i] + rule.floor * leverage;
                sums.full_leverage_rows += usize::from(full);
            }
            for (k, influence) in block.projected.chunks_exact_mut(length).enumerate() {
                // The diagonal makes the influences free of units, so that fourth powers stay in range.
                let unit = self.form[(k, k)].max(f64::MIN_POSITIVE).sqrt().recip();
                influence
                    .iter_mut()
                    .zip(&*variances)
                    .for_each(|(x, variance)| *x = (*x * unit).powi(2) * variance);
                sums.contributions[k] += crate::kernels::sum(influence);
                sums.squared_contributions[k] += dot(influence, influence);
            }
            variances.iter_mut().for_each(|variance| *variance = variance.max(0.0).sqrt());
        });
        block.panel.scale_rows(variances);
        block.panel.add_gram(&mut sums.meat);
        if let Some(added) = rule.added {
            let pairs = variances.iter_mut().zip(&added[rows]);
            vectorized(|| pairs.for_each(|(root, added)| *root = added.sqrt() / root.max(f64::MIN_POSITIVE)));
            block.panel.scale_rows(variances);
            block.panel.add_gram(&mut sums.added);
        }
    }
}

/// The meat on `positions` at `coef`. `bread` is the inverse there of the Hessian summed over rows.
pub fn meat(
    rows: RowSum,
    coef: &[f64],
    positions: &[usize],
    bread: &Mat<f64>,
    variance: RowVariance,
    context: Context,
) -> Result<Meat> {
    let (design, count) = (rows.design, rows.design.rows());
    rows.source.check(count)?;
    check_length("the added variances", variance.added.map_or(count, <[f64]>::len), count)?;
    check_length("the bread", bread.nrows() * bread.ncols(), positions.len().pow(2))?;
    let selection = design.select(positions)?;
    let plan = Plan {
        source: rows.source,
        predictor: design.predictor(coef)?,
        form: selection.raw_form(bread.as_ref()),
        selection,
        variance,
    };
    let width = plan.selection.raw_width();
    let size = chunk_rows(count, 32 + width * design.matrix.work_per_row(width), width * width / 4);
    let mut total = plan.empty();
    context.fold(
        split(0..count, size).collect(),
        |chunk, block| {
            let mut sums = plan.empty();
            split(chunk, Panel::best_rows(2 * width)).for_each(|rows| plan.add(rows, block, &mut sums));
            sums
        },
        |sums| {
            add_lower(&mut total.meat, &sums.meat);
            add_lower(&mut total.added, &sums.added);
            add_scaled(&mut total.contributions, 1.0, &sums.contributions);
            add_scaled(&mut total.squared_contributions, 1.0, &sums.squared_contributions);
            total.full_leverage_rows += sums.full_leverage_rows;
        },
    )?;
    let pick = |raw: &[f64]| plan.selection.raw_places().map(|place| raw[place]).collect();
    Ok(Meat {
        meat: plan.selection.standardize_gram(&total.meat, 1.0),
        added: plan.selection.standardize_gram(&total.added, 1.0),
        contributions: pick(&total.contributions),
        squared_contributions: pick(&total.squared_contributions),
        full_leverage_rows: total.full_leverage_rows,
    })
}
