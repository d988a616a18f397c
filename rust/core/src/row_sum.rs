//! A loss that is a sum over rows: its value, gradient and Hessian, for many queries in one pass.

use std::ops::Range;

use faer::Mat;

use crate::design::Selection;
use crate::error::check_length;
use crate::kernels::{add_scaled, sum};
use crate::loss::Family;
use crate::matrix::{Gram, Panel, SparseRows};
use crate::objective::{Evaluation, Objective, Query};
use crate::parallel::BLOCK;
use crate::pass::{self, Block, Fold, Side, Source, Tally};
use crate::{Context, Design, Result};

/// On so many columns, a Hessian takes about as long as the rest of a pass.
const NARROW: usize = 24;

/// The sum of a loss over rows, divided by `total_weight`.
#[derive(Clone, Copy)]
pub struct RowSum<'a> {
    pub design: Design<'a>,
    pub source: Source<'a>,
    pub total_weight: f64,
    /// Only every `thinning`-th block takes part: a cheap stand-in that gives starting values.
    pub thinning: usize,
    /// Whether its passes serve other problems too, which changes what is cheap beside a pass.
    pub shares_reads: bool,
    /// If only these rows count.
    pub fold: Option<Fold<'a>>,
}

#[derive(Default)]
struct Sums {
    value: f64,
    pearson: f64,
    gram: Option<Gram>,
    /// Rows whose Gram matrix is formed after the pass.
    waiting: SparseRows,
    skew: Vec<f64>,
    rows: usize,
    sampled_rows: usize,
}

struct Plan<'a> {
    loss: RowSum<'a>,
    query: Query<'a>,
    hessian: Selection<'a>,
    form: Option<Mat<f64>>,
    hessian_thinning: usize,
    /// An earlier plan that finds the same Hessian.
    lender: Option<usize>,
    keeps_rows: bool,
    sums_pearson: bool,
}

impl<'a> Plan<'a> {
    fn new(loss: RowSum<'a>, query: Query<'a>, earlier: &[Plan]) -> Result<Self> {
        check_length("the coefficient vector", query.coef.len(), loss.dimension())?;
        let hessian = loss.design.select(query.hessian)?;
        if let Some(inverse) = query.inverse {
            check_length("the inverse Hessian", inverse.ncols(), hessian.len())?;
        }
        let exact = query.exact || query.inverse.is_some();
        let sampling = if exact { 1 } else { loss.hessian_thinning(hessian.len()) };
        let hessian_thinning = loss.thinning * sampling;
        let lender = earlier.iter().position(|other| {
            query.inverse.is_none()
                && (other.query.hessian, other.hessian_thinning) == (query.hessian, hessian_thinning)
                && loss.has_curvature_of(&other.loss)
        });
        let form = query.inverse.map(|inverse| hessian.raw_form(inverse.as_ref()));
        let matrix = loss.design.matrix;
        let entries = loss.design.rows() / hessian_thinning * matrix.work_per_row(hessian.len());
        let keeps_rows = matrix.is_sparse()
            && hessian_thinning > 1
            && form.is_none()
            && SparseRows::suits(entries, hessian.raw_width());
        let counts = matches!(loss.source, Source::Loss { family: Family::Poisson, .. });
        let whole = loss.fold.is_none() && 2 * query.gradient.len() > loss.dimension();
        let sums_pearson = counts && whole && !matrix.stays_in_cache();
        Ok(Self { loss, query, hessian, form, hessian_thinning, lender, keeps_rows, sums_pearson })
    }

    /// `of_hessian` are the sums of its lender, or its own.
    fn finish(&self, sums: &Sums, cross: &[f64], of_hessian: &Sums) -> Evaluation {
        let mean_of =
            |used: usize| self.loss.design.rows() as f64 / used.max(1) as f64 / self.loss.total_weight;
        let factor = mean_of(sums.rows);
        Evaluation {
            value: sums.value * factor,
            pearson: self.sums_pearson.then_some(sums.pearson * factor),
            gradient: cross.iter().map(|product| -factor * product).collect(),
            hessian: match &of_hessian.gram {
                Some(gram) => self.hessian.standardize_gram(&gram.lower(), mean_of(of_hessian.sampled_rows)),
                None => Mat::zeros(self.hessian.len(), self.hessian.len()),
            },
            exact: self.hessian_thinning == self.loss.thinning,
            log_determinant_gradient: match self.form {
                Some(_) => self.hessian.standardize(&sums.skew, factor),
                None => Vec::new(),
            },
        }
    }
}

impl<'a> Tally for Plan<'a> {
    type Sums = Sums;

    fn side(&self) -> Side<'_> {
        let RowSum { design, source, thinning, .. } = self.loss;
        let loaded = (!self.hessian.is_empty() && self.lender.is_none()).then_some(&self.hessian);
        let width = loaded.map_or(0, Selection::len);
        let part = |fold: Fold<'a>| Source::Part { whole: &self.loss.source, fold };
        Side {
            source: self.loss.fold.map_or(source, part),
            coef: source.needs(self.query.coef),
            rescored: None,
            crossed: self.query.gradient,
            loaded,
            rooted: self.form.is_none(),
            thinning,
            panel_thinning: self.hessian_thinning,
            step: Panel::best_rows(width + 1),
            work: 16 / thinning + design.matrix.work_per_row(width).pow(2) / (4 * self.hessian_thinning),
            output: width.pow(2) / 4,
        }
    }

    fn empty(&self) -> Sums {
        Sums { skew: vec![0.0; self.form.as_ref().map_or(0, Mat::ncols)], ..Sums::default() }
    }

    fn add(&self, rows: Range<usize>, loaded: bool, block: &mut Block, sums: &mut Sums) {
        let (length, width) = (rows.len(), self.hessian.raw_width());
        sums.value += sum(&block.loss[..length]);
        sums.rows += length;
        if self.sums_pearson {
            sums.pearson += block.pearson(length);
        }
        if !loaded {
            return;
        }
        sums.sampled_rows += length;
        if self.keeps_rows && sums.waiting.add(&block.panel, width) {
            return;
        }
        let gram = sums.gram.get_or_insert_with(|| Gram::zeros(width));
        let Some(form) = &self.form else { return gram.add(&block.panel) };
        let forms = &mut block.eta[..length];
        block.panel.quadratic_forms(form, forms);
        forms.iter_mut().zip(&block.third).for_each(|(form, third)| *form *= third);
        block.panel.add_cross(forms, &mut sums.skew);
        gram.add_weighted(&block.panel, &block.curvature[..length]);
    }

    fn merge(total: &mut Sums, part: Sums) {
        total.value += part.value;
        total.pearson += part.pearson;
        total.waiting.merge(part.waiting);
        total.rows += part.rows;
        total.sampled_rows += part.sampled_rows;
        add_scaled(&mut total.skew, 1.0, &part.skew);
        match (&mut total.gram, part.gram) {
            (Some(gram), Some(other)) => gram.merge(&other),
            (gram @ None, other) => *gram = other,
            (Some(_), None) => {}
        }
    }
}

/// Answers each query in one pass. All losses must have the first one's design.
pub fn evaluate_each(asked: &[(RowSum, Query)], context: Context) -> Result<Vec<Evaluation>> {
    let Some((first, _)) = asked.first() else { return Ok(Vec::new()) };
    if let Some(values) = crate::held_out::values(asked, context)? {
        return Ok(values.into_iter().map(Evaluation::of_value).collect());
    }
    let mut plans = Vec::with_capacity(asked.len());
    for &(loss, query) in asked {
        plans.push(Plan::new(loss, query, &plans)?);
    }
    let mut found = pass::run(first.design, &plans, context)?;
    for (sums, _) in found.iter_mut().filter(|(sums, _)| sums.gram.is_none()) {
        sums.gram = std::mem::take(&mut sums.waiting).gram(context)?.map(Gram::from);
    }
    let finish = |(plan, (sums, cross)): (&Plan, &(Sums, Vec<f64>))| {
        plan.finish(sums, cross, plan.lender.map_or(sums, |lender| &found[lender].0))
    };
    Ok(plans.iter().zip(&found).map(finish).collect())
}

impl<'a> RowSum<'a> {
    pub fn new(design: Design<'a>, source: Source<'a>, total_weight: f64) -> Self {
        Self { design, source, total_weight, thinning: 1, shares_reads: false, fold: None }
    }

    /// Whether each row is known to have the same curvature in both, at any coefficients.
    fn has_curvature_of(&self, other: &RowSum) -> bool {
        let address = |vector: Option<&[f64]>| vector.map(<[f64]>::as_ptr);
        match (self.source, other.source) {
            _ if self.fold.is_some() || other.fold.is_some() => false,
            (Source::Loss { weights: ours, .. }, Source::Loss { weights: theirs, .. }) => {
                self.is_quadratic() && other.is_quadratic() && address(ours) == address(theirs)
            }
            (Source::Given { curvature: ours, .. }, Source::Given { curvature: theirs, .. }) => {
                address(ours) == address(theirs)
            }
            _ => false,
        }
    }

    /// One block in so many gives a Hessian that is a good preconditioner at a fraction of a pass.
    fn hessian_thinning(&self, columns: usize) -> usize {
        if self.hessian_is_cheap(columns) {
            return 1;
        }
        let stored = self.design.matrix.work_per_row(columns);
        let needed_rows = (20 * columns * columns / stored.max(1)).min(50 * columns).max(16 * BLOCK);
        let most = self.design.matrix.most_thinning(columns);
        // The curvatures of counts have a long tail, so their rows are worth fewer equal ones.
        let uneven = matches!(self.source, Source::Loss { family: Family::Poisson, .. })
            && self.thinning == 1
            && !self.design.matrix.is_sparse();
        (self.design.rows() / self.thinning / needed_rows).min(if uneven { most / 2 } else { most }).max(1)
    }
}

impl Objective for RowSum<'_> {
    fn dimension(&self) -> usize {
        self.design.dimension()
    }

    fn evaluate(&self, query: Query, context: Context) -> Result<Evaluation> {
        Ok(evaluate_each(&[(*self, query)], context)?.remove(0))
    }

    fn is_quadratic(&self) -> bool {
        matches!(self.source, Source::Loss { family: Family::Gaussian { .. }, .. })
    }

    fn hessian_is_cheap(&self, columns: usize) -> bool {
        // A quadratic's Hessian is needed once, and an exact one saves all further steps.
        // Otherwise it is cheap beside a read from memory, unless that is shared or not needed.
        let reads_are_free = self.shares_reads || self.design.matrix.stays_in_cache();
        let narrow = match (self.is_quadratic(), reads_are_free) {
            (true, _) => 64,
            (false, false) => NARROW,
            (false, true) => 8,
        };
        let stored = self.design.matrix.work_per_row(columns);
        columns <= narrow
            || stored <= 4 && 16 * columns * columns <= self.design.rows()
            || self.design.rows() * stored * columns <= 250_000
    }

    fn hessian_is_modest(&self, columns: usize) -> bool {
        columns <= NARROW
    }

    fn hessian_is_dear(&self, columns: usize) -> bool {
        // A product of two values that are in cache takes about a sixteenth of the time to read one.
        let read = if self.shares_reads { 2 } else { 16 };
        self.design.matrix.work_per_row(columns) > read * self.hessian_thinning(columns)
    }

    fn whole_gradient_is_cheap(&self, columns: usize) -> bool {
        !self.shares_reads && self.design.matrix.reads_whole_rows(columns)
            || 3 * columns >= 2 * self.dimension()
    }
}
