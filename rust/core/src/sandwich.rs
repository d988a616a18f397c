//! The meat of the heteroskedasticity-robust sandwich, and the sums behind its degrees of freedom.

use std::ops::Range;

use faer::Mat;

use crate::design::Selection;
use crate::error::check_length;
use crate::kernels::combinations::Combinations;
use crate::kernels::{add_scaled, prefetch_next, vectorized};
use crate::matrix::{Gram, Panel};
use crate::pass::{self, Block, Side, Source, Tally};
use crate::{Context, Design, Result};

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

pub struct Meat<M = Mat<f64>> {
    /// The sum over rows of `variance z z'`.
    pub meat: M,
    /// The part of it that is due to `added`.
    pub added: M,
    /// For each coefficient, the sum of each row's contribution to its variance, and of their
    /// squares. Both are in a unit of the coefficient's own, which cancels in Satterthwaite's ratio.
    /// They are found only where residuals are corrected for leverage.
    pub contributions: Vec<f64>,
    pub squared_contributions: Vec<f64>,
    pub full_leverage_rows: usize,
}

impl Meat<Gram> {
    pub(crate) fn zeros(width: usize) -> Self {
        Self {
            meat: Gram::zeros(width),
            added: Gram::zeros(width),
            contributions: vec![0.0; width],
            squared_contributions: vec![0.0; width],
            full_leverage_rows: 0,
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.meat.merge(&other.meat);
        self.added.merge(&other.added);
        add_scaled(&mut self.contributions, 1.0, &other.contributions);
        add_scaled(&mut self.squared_contributions, 1.0, &other.squared_contributions);
        self.full_leverage_rows += other.full_leverage_rows;
    }

    pub(crate) fn symmetric(self) -> Meat {
        let Self { meat, added, contributions, squared_contributions, full_leverage_rows } = self;
        Meat {
            meat: meat.symmetric(),
            added: added.symmetric(),
            contributions,
            squared_contributions,
            full_leverage_rows,
        }
    }
}

struct Plan<'a> {
    source: Source<'a>,
    /// Zero outside the selection.
    coef: Vec<f64>,
    selection: Selection<'a>,
    form: Mat<f64>,
    /// From a raw row to its influence on each coefficient.
    influences: Option<Combinations>,
    variance: RowVariance<'a>,
}

impl<'a> Plan<'a> {
    fn new(design: Design<'a>, fit: &Fit<'a>) -> Result<Self> {
        let (Fit { source, coef, positions, bread, variance }, rows) = (*fit, design.rows());
        check_length("the added variances", variance.added.map_or(rows, <[f64]>::len), rows)?;
        check_length("the bread", bread.nrows() * bread.ncols(), positions.len().pow(2))?;
        let selection = design.select(positions)?;
        let form = selection.raw_form(bread.as_ref());
        check_length("the coefficient vector", coef.len(), design.dimension())?;
        let mut own = vec![0.0; coef.len()];
        positions.iter().for_each(|&j| own[j] = coef[j]);
        let influences = (variance.power > 0).then(|| influences(&selection, &form));
        Ok(Self { source, coef: own, selection, form, influences, variance })
    }

    fn standardize(&self, raw: &Meat<Gram>) -> Meat {
        let pick = |raw: &[f64]| self.selection.raw_places().map(|place| raw[place]).collect();
        Meat {
            meat: self.selection.standardize_gram(&raw.meat.lower(), 1.0),
            added: self.selection.standardize_gram(&raw.added.lower(), 1.0),
            contributions: pick(&raw.contributions),
            squared_contributions: pick(&raw.squared_contributions),
            full_leverage_rows: raw.full_leverage_rows,
        }
    }
}

fn influences(selection: &Selection, form: &Mat<f64>) -> Combinations {
    let width = form.ncols();
    let mut weights: Vec<f64> = (0..width).flat_map(|k| form.col_as_slice(k)).copied().collect();
    selection.recentre(&mut weights, width);
    // The diagonal makes the influences free of units, so that fourth powers stay in range.
    let unitless = |(k, own): (usize, &[f64])| {
        let unit = form[(k, k)].max(f64::MIN_POSITIVE).sqrt().recip();
        own.iter().map(|weight| weight * unit).collect()
    };
    Combinations::new(&weights.chunks_exact(width).enumerate().map(unitless).collect::<Vec<_>>())
}

impl Tally for Plan<'_> {
    type Sums = Meat<Gram>;

    fn side(&self) -> Side<'_> {
        let width = self.selection.raw_width();
        Side {
            coef: self.source.needs(&self.coef),
            loaded: Some(&self.selection),
            step: Panel::best_rows(width),
            work: 32 + width * self.selection.matrix.work_per_row(width),
            output: width * width / 2,
            ..Side::new(self.source)
        }
    }

    fn empty(&self) -> Self::Sums {
        Meat::zeros(self.selection.raw_width())
    }

    fn merge(total: &mut Self::Sums, part: Self::Sums) {
        total.merge(&part);
    }

    fn add(&self, rows: Range<usize>, _: bool, block: &mut Block, sums: &mut Self::Sums) {
        let (length, rule) = (rows.len(), self.variance);
        let (forms, variances) = (&mut block.eta[..length], &mut block.spare[..length]);
        block.panel.quadratic_forms(&self.form, forms);
        let (score, curvature) = (&block.score[..length], &block.curvature[..length]);
        match rule.added {
            Some(added) => {
                prefetch_next(&added[rows.clone()]);
                variances.copy_from_slice(&added[rows.clone()]);
            }
            None => variances.fill(0.0),
        }
        let RowVariance { robust, power, model, floor, dispersion, .. } = rule;
        let (once, twice) = (f64::from(power >= 1), f64::from(power >= 2));
        sums.full_leverage_rows += vectorized(
            #[inline(always)]
            move || {
                let mut full_rows = 0;
                for (((variance, form), &score), &curvature) in
                    variances.iter_mut().zip(forms).zip(score).zip(curvature)
                {
                    let leverage = *form * curvature;
                    let (full, corrected) = (
                        leverage > FULL_LEVERAGE,
                        score * score / ((1.0 - once * leverage) * (1.0 - twice * leverage)),
                    );
                    let squared = if full { dispersion * curvature } else { corrected };
                    *variance += robust * squared + model * curvature + floor * leverage;
                    full_rows += usize::from(full);
                }
                full_rows
            },
        );
        let variances = &block.spare[..length];
        if let Some(influences) = &self.influences {
            block.panel.add_powers(
                influences,
                variances,
                [&mut sums.contributions, &mut sums.squared_contributions],
            );
        }
        sums.meat.add_weighted(&block.panel, variances);
        if let Some(added) = rule.added {
            sums.added.add_weighted(&block.panel, &added[rows]);
        }
    }
}

/// A fit on `positions` whose meat is wanted. `bread` is the inverse of its Hessian summed over rows.
#[derive(Clone, Copy)]
pub struct Fit<'a> {
    pub source: Source<'a>,
    pub coef: &'a [f64],
    pub positions: &'a [usize],
    pub bread: &'a Mat<f64>,
    pub variance: RowVariance<'a>,
}

/// The meat of each fit. They share one pass.
pub fn meats(design: Design, fits: &[Fit], context: Context) -> Result<Vec<Meat>> {
    let plans = fits.iter().map(|fit| Plan::new(design, fit)).collect::<Result<Vec<_>>>()?;
    let found = pass::run(design, &plans, context)?;
    Ok(plans.iter().zip(found).map(|(plan, (total, _))| plan.standardize(&total)).collect())
}
