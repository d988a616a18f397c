//! One pass over the rows: predictor, loss, gradient and Hessian, block by block.

use std::ops::Range;

use faer::Mat;

use crate::design::{Predictor, Selection};
use crate::error::check_length;
use crate::kernels::{add_scaled, sum, vectorized};
use crate::loss::{Derivatives, Family};
use crate::matrix::Panel;
use crate::objective::{Evaluation, Objective, Query};
use crate::parallel::{BLOCK, chunk_rows, split};
use crate::products::cross_by_columns;
use crate::{Context, Design, Result};

/// Where each row's derivatives come from.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A built-in loss, evaluated in the same pass.
    Loss { family: Family, y: &'a [f64], weights: Option<&'a [f64]>, offset: Option<&'a [f64]> },
    /// Computed beforehand, weights included. An absent vector counts as zeros.
    Given { score: Option<&'a [f64]>, curvature: Option<&'a [f64]>, third: Option<&'a [f64]> },
}

impl Source<'_> {
    pub fn check(&self, rows: usize) -> Result<()> {
        let vectors = match *self {
            Source::Loss { y, weights, offset, .. } => [Some(y), weights, offset],
            Source::Given { score, curvature, third } => [score, curvature, third],
        };
        vectors
            .into_iter()
            .flatten()
            .try_for_each(|vector| check_length("a vector over the rows", vector.len(), rows))
    }
}

/// One thread's working space for a block of rows.
pub struct Block {
    pub eta: [f64; BLOCK],
    pub loss: [f64; BLOCK],
    pub score: [f64; BLOCK],
    pub curvature: [f64; BLOCK],
    pub third: [f64; BLOCK],
    pub spare: [f64; BLOCK],
    pub panel: Panel,
    pub projected: Vec<f64>,
}

impl Default for Block {
    fn default() -> Self {
        let zeros = [0.0; BLOCK];
        Self {
            eta: zeros,
            loss: zeros,
            score: zeros,
            curvature: zeros,
            third: zeros,
            spare: zeros,
            panel: Panel::default(),
            projected: Vec::new(),
        }
    }
}

impl Block {
    /// Stores the derivatives of `rows`, from place `at` of each buffer on.
    pub fn differentiate(&mut self, source: Source, predictor: &Predictor, rows: Range<usize>, at: usize) {
        if let Source::Loss { offset, .. } = source {
            predictor.fill(rows.clone(), offset, &mut self.eta[at..][..rows.len()]);
        }
        self.derive(source, rows, at);
    }

    /// As `differentiate`, for the coefficients of the raw columns that the panel holds for `rows`.
    pub fn differentiate_panel(&mut self, source: Source, raw_coef: &[f64], rows: Range<usize>) {
        if let Source::Loss { offset, .. } = source {
            let eta = &mut self.eta[..rows.len()];
            match offset {
                Some(offset) => eta.copy_from_slice(&offset[rows.clone()]),
                None => eta.fill(0.0),
            }
            self.panel.add_product(raw_coef, eta);
        }
        self.derive(source, rows, 0);
    }

    fn derive(&mut self, source: Source, rows: Range<usize>, at: usize) {
        let places = at..at + rows.len();
        let out = Derivatives {
            loss: &mut self.loss[places.clone()],
            score: &mut self.score[places.clone()],
            curvature: &mut self.curvature[places.clone()],
            third: &mut self.third[places.clone()],
        };
        match source {
            Source::Loss { family, y, weights, .. } => {
                let eta = &self.eta[places];
                family.derivatives(eta, &y[rows.clone()], weights.map(|weights| &weights[rows]), out);
            }
            Source::Given { score, curvature, third } => {
                for (given, out) in [(score, out.score), (curvature, out.curvature), (third, out.third)] {
                    if let Some(given) = given {
                        out.copy_from_slice(&given[rows.clone()]);
                    }
                }
            }
        }
    }

    /// Sets `spare` to the square roots of the first `length` curvatures.
    fn root_curvature(&mut self, length: usize) {
        let pairs = self.spare[..length].iter_mut().zip(&self.curvature);
        vectorized(
            #[inline(always)]
            || pairs.for_each(|(root, curvature)| *root = curvature.max(0.0).sqrt()),
        );
    }
}

/// The sum of a loss over rows, divided by `total_weight`.
#[derive(Clone, Copy)]
pub struct RowSum<'a> {
    pub design: Design<'a>,
    pub source: Source<'a>,
    pub total_weight: f64,
    /// Only every `thinning`-th block takes part: a cheap stand-in that gives starting values.
    pub thinning: usize,
}

struct Partial {
    value: f64,
    cross: Vec<f64>,
    gram: Option<Mat<f64>>,
    skew: Vec<f64>,
    scores: Vec<f64>,
    rows: usize,
    sampled_rows: usize,
}

impl Partial {
    fn merge(&mut self, other: Self) {
        self.value += other.value;
        self.scores.extend(other.scores);
        self.rows += other.rows;
        self.sampled_rows += other.sampled_rows;
        add_scaled(&mut self.cross, 1.0, &other.cross);
        add_scaled(&mut self.skew, 1.0, &other.skew);
        match (&mut self.gram, other.gram) {
            (Some(gram), Some(other)) => crate::linalg::add_lower(gram, &other),
            (gram @ None, other) => *gram = other,
            (Some(_), None) => {}
        }
    }
}

/// How the gradient is summed.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    Matrix,
    /// From the Hessian's panel, which holds the same few columns and all that the predictor needs.
    Panel,
    /// From the scores of all rows, so that threads can share out the columns of a wide matrix.
    Afterwards,
}

struct Plan<'a> {
    route: Route,
    source: Source<'a>,
    predictor: Predictor<'a>,
    /// The coefficients of the panel's columns, on that route.
    panel_coef: Vec<f64>,
    gradient: Selection<'a>,
    hessian: Selection<'a>,
    form: Option<Mat<f64>>,
    thinning: usize,
    hessian_thinning: usize,
}

impl Plan<'_> {
    fn empty(&self) -> Partial {
        let (cross, skew) = (vec![0.0; self.gradient.raw_width()], vec![0.0; self.hessian.raw_width()]);
        Partial { value: 0.0, cross, gram: None, skew, scores: Vec::new(), rows: 0, sampled_rows: 0 }
    }

    fn run(&self, chunk: Range<usize>, block: &mut Block) -> Partial {
        let mut sums = self.empty();
        let takes = |rows: &Range<usize>, thinning: usize| (rows.start / BLOCK).is_multiple_of(thinning);
        let tile_rows = self.hessian.matrix.tile_rows();
        // A panel is loaded while its rows are still in cache, but must be deep enough for the product.
        let panel_rows = Panel::best_rows(self.hessian.raw_width()).min(tile_rows.max(BLOCK / 2));
        for whole in split(chunk, BLOCK).filter(|rows| takes(rows, self.thinning)) {
            let sampled = !self.hessian.is_empty() && takes(&whole, self.hessian_thinning);
            for rows in split(whole, if sampled { panel_rows } else { BLOCK }) {
                self.add_gradient(rows.clone(), block, &mut sums);
                sums.value += sum(&block.loss[..rows.len()]);
                sums.rows += rows.len();
                if sampled {
                    self.add_hessian(rows, block, &mut sums);
                }
            }
        }
        sums
    }

    fn add_gradient(&self, rows: Range<usize>, block: &mut Block, sums: &mut Partial) {
        let (matrix, length) = (self.hessian.matrix, rows.len());
        if self.route == Route::Panel {
            self.hessian.fetch_and_load(rows.clone(), &mut block.panel);
            block.differentiate_panel(self.source, &self.panel_coef, rows);
            return block.panel.add_cross(&block.score[..length], &mut sums.cross);
        }
        let rereads = self.gradient.columns.is_in_place();
        for tile in split(rows.clone(), if rereads { matrix.tile_rows() } else { BLOCK }) {
            let at = tile.start - rows.start;
            block.differentiate(self.source, &self.predictor, tile.clone(), at);
            let scores = &block.score[at..][..tile.len()];
            match self.route {
                Route::Afterwards => sums.scores.extend(scores),
                _ => self.gradient.add_cross(tile, scores, &mut sums.cross),
            }
        }
    }

    fn add_hessian(&self, rows: Range<usize>, block: &mut Block, sums: &mut Partial) {
        let (length, width) = (rows.len(), self.hessian.raw_width());
        let Selection { matrix, columns, .. } = &self.hessian;
        sums.sampled_rows += length;
        block.root_curvature(length);
        if self.route != Route::Panel && self.form.is_none() {
            matrix.load(rows, columns, &block.spare[..length], &mut block.panel);
        } else {
            if self.route != Route::Panel {
                self.hessian.load(rows, &mut block.panel);
            }
            if let Some(form) = &self.form {
                let forms = &mut block.eta[..length];
                block.panel.quadratic_forms(form, forms);
                forms.iter_mut().zip(&block.third).for_each(|(form, third)| *form *= third);
                block.panel.add_cross(forms, &mut sums.skew);
            }
            block.panel.scale_rows(&block.spare[..length]);
        }
        block.panel.add_gram(sums.gram.get_or_insert_with(|| Mat::zeros(width, width)));
    }
}

impl RowSum<'_> {
    /// One block in so many gives a Hessian that is a good preconditioner at a fraction of a pass.
    fn hessian_thinning(&self, columns: usize) -> usize {
        if self.hessian_is_cheap(columns) {
            return 1;
        }
        let stored = self.design.matrix.work_per_row(columns);
        let needed_rows = (20 * columns * columns / stored.max(1)).min(50 * columns).max(16 * BLOCK);
        (self.design.rows() / needed_rows).min(columns / 4).max(1)
    }
}

impl Objective for RowSum<'_> {
    fn dimension(&self) -> usize {
        self.design.dimension()
    }

    fn evaluate(&self, query: Query, context: Context) -> Result<Evaluation> {
        let (design, rows) = (self.design, self.design.rows());
        self.source.check(rows)?;
        crate::error::check_positions(query.gradient, self.dimension())?;
        let hessian = design.select(query.hessian)?;
        if let Some(inverse) = query.inverse {
            check_length("the inverse Hessian", inverse.ncols(), hessian.len())?;
        }
        let exact = query.exact || query.inverse.is_some();
        let sampling = if exact { 1 } else { self.hessian_thinning(hessian.len()) };
        check_length("the coefficient vector", query.coef.len(), self.dimension())?;
        let own_coef: Vec<f64> = query.hessian.iter().map(|&j| query.coef[j]).collect();
        let support = |coef: &[f64]| coef.iter().filter(|&&x| x != 0.0).count();
        let route = if design.matrix.splits_by_columns() && self.thinning == 1 && query.gradient.len() > BLOCK
        {
            Route::Afterwards
        } else if sampling == 1
            && query.gradient == query.hessian
            && (1..self.dimension() / 2).contains(&hessian.len())
            && support(&own_coef) == support(query.coef)
        {
            Route::Panel
        } else {
            Route::Matrix
        };
        let widened = match route {
            Route::Matrix => design.widen(query.gradient),
            Route::Panel => query.gradient.to_vec(),
            Route::Afterwards => Vec::new(),
        };
        let plan = Plan {
            route,
            source: self.source,
            predictor: design.predictor(query.coef)?,
            panel_coef: hessian.raw_coef(&own_coef),
            gradient: design.select(&widened)?,
            form: query.inverse.map(|inverse| hessian.raw_form(inverse.as_ref())),
            hessian,
            thinning: self.thinning,
            hessian_thinning: self.thinning * (sampling / self.thinning).max(1),
        };
        let stored = |columns| design.matrix.work_per_row(columns);
        let gram_work = stored(plan.hessian.len()).pow(2) / (4 * plan.hessian_thinning);
        let work = (16 + stored(plan.predictor.width()) + stored(widened.len())) / self.thinning + gram_work;
        let size = chunk_rows(rows, work, widened.len() + plan.hessian.len().pow(2) / 4);
        let mut sums = plan.empty();
        context.fold(
            split(0..rows, size).collect(),
            |chunk, block| plan.run(chunk, block),
            |part| sums.merge(part),
        )?;

        let mean_of = |used: usize| rows as f64 / used.max(1) as f64 / self.total_weight;
        let mut gradient = plan.gradient.standardize(&sums.cross, -mean_of(sums.rows));
        if route == Route::Afterwards {
            gradient = cross_by_columns(design, query.gradient, &sums.scores, -mean_of(rows), context)?;
        } else if widened.len() > query.gradient.len() {
            gradient = query.gradient.iter().map(|&j| gradient[j]).collect();
        }
        let width = plan.hessian.raw_width();
        let gram = sums.gram.unwrap_or_else(|| Mat::zeros(width, width));
        Ok(Evaluation {
            value: sums.value * mean_of(sums.rows),
            gradient,
            hessian: plan.hessian.standardize_gram(&gram, mean_of(sums.sampled_rows)),
            exact: plan.hessian_thinning == self.thinning,
            log_determinant_gradient: plan
                .form
                .map_or(Vec::new(), |_| plan.hessian.standardize(&sums.skew, mean_of(sums.rows))),
        })
    }

    fn is_quadratic(&self) -> bool {
        matches!(self.source, Source::Loss { family: Family::Gaussian { .. }, .. })
    }

    fn hessian_is_cheap(&self, columns: usize) -> bool {
        // A quadratic's Hessian is needed once, and an exact one saves all further steps.
        // Otherwise it is cheap beside a read from memory, which a small matrix does not need.
        let narrow = match (self.is_quadratic(), self.design.matrix.stays_in_cache()) {
            (true, _) => 64,
            (false, false) => 24,
            (false, true) => 8,
        };
        let stored = self.design.matrix.work_per_row(columns);
        columns <= narrow || self.design.rows() * stored * columns <= 250_000
    }

    fn hessian_is_dear(&self, columns: usize) -> bool {
        // A product of two values that are in cache takes about a sixteenth of the time to read one.
        self.design.matrix.work_per_row(columns) > 16 * self.hessian_thinning(columns)
    }

    fn whole_gradient_is_cheap(&self, columns: usize) -> bool {
        self.design.matrix.reads_whole_rows(columns) || 3 * columns >= 2 * self.dimension()
    }
}
