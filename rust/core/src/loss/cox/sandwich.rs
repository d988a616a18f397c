//! Sums of Cox's score residuals and centred rows, for the noise's covariance and the sandwich.

use std::collections::VecDeque;
use std::sync::Arc;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, Par};
use ndarray::Array2;

use super::CoxFit;
use super::risk_sets::places_of;
use super::walk::{Rows, Walk};
use crate::cluster::{Centres, ClusterFit, Clusters, Scores};
use crate::error::check_length;
use crate::kernels::{add_scaled, dot};
use crate::linalg::multiply;
use crate::matrix::{Dense, Gram, Panel};
use crate::sandwich::Meat;
use crate::{Context, Design, Error, Result, Standardization};

/// A row's leverage is only approximate, and must not reach one.
const MOST_LEVERAGE: f64 = 0.99;

/// A row with score residual `r`, centred values `c` and leverage `h` counts
/// `robust / (1 - h)^power r r' + floor h c c'`.
#[derive(Clone, Copy, Default)]
pub struct CoxVariance {
    pub robust: f64,
    pub power: i32,
    pub floor: f64,
}

/// Noise for which a row counts `centred c c' + residual r r'`, with `c` and `r` those of the `pilot`.
#[derive(Clone, Copy)]
pub struct CoxNoise<'a> {
    pub pilot: &'a CoxFit,
    pub centred: &'a [f64],
    pub residual: Option<&'a [f64]>,
}

#[derive(Clone, Copy)]
pub enum RowKind {
    Residual,
    Centred,
}

/// Some columns of the design, under a fit.
#[derive(Clone, Copy)]
pub struct CoxColumns<'a> {
    pub fit: &'a CoxFit,
    pub design: Design<'a>,
    pub positions: &'a [usize],
}

fn roots(weights: impl Iterator<Item = f64>) -> Vec<f64> {
    weights.map(|weight| weight.max(0.0).sqrt()).collect()
}

/// Leaves the centred rows in `panel`.
fn leverages(rows: &Rows, bread: &Mat<f64>, panel: &mut Panel) -> Vec<f64> {
    let mut forms = vec![1.0; rows.index.len()];
    panel.set_rows(rows.centred, &forms);
    panel.quadratic_forms(bread, &mut forms);
    forms.iter().zip(rows.expected).map(|(form, expected)| (form * expected).min(MOST_LEVERAGE)).collect()
}

/// A meat, and the buffers that go into it.
struct Summing {
    sums: Meat<Gram>,
    buffer: Vec<f64>,
    panel: Panel,
    /// The noise's contributions to the variances, for the rows whose own are yet to come.
    waiting: VecDeque<Vec<f64>>,
}

impl Summing {
    fn new(width: usize) -> Self {
        Self {
            sums: Meat::zeros(width),
            buffer: Vec::new(),
            panel: Panel::default(),
            waiting: VecDeque::new(),
        }
    }

    /// The effects on the estimates of the panel's rows, column after column, in the buffer.
    fn project(&mut self, bread: &Mat<f64>) {
        let rows = self.panel.view();
        self.buffer.resize(rows.nrows() * rows.ncols(), 0.0);
        let out = MatMut::from_column_major_slice_mut(&mut self.buffer, rows.nrows(), rows.ncols());
        matmul(out, Accum::Replace, rows, bread, 1.0, Par::Seq);
    }

    fn add_noise(&mut self, rows: Rows, noise: CoxNoise, bread: Option<&Mat<f64>>) {
        for (vectors, weights) in [(rows.centred, Some(noise.centred)), (rows.residuals, noise.residual)] {
            let Some(weights) = weights else { return };
            self.panel.set_rows(vectors, &roots(rows.index.iter().map(|&i| weights[i])));
            self.sums.added.add(&self.panel);
        }
        let Some(bread) = bread else { return };
        self.project(bread);
        self.waiting.push_back(self.buffer.iter().map(|x| x * x).collect());
    }

    fn add_data(&mut self, rows: Rows, bread: &Mat<f64>, rule: CoxVariance) {
        let leverages = leverages(&rows, bread, &mut self.panel);
        if rule.floor != 0.0 {
            self.panel.scale_rows(&roots(leverages.iter().map(|h| rule.floor * h)));
            self.sums.meat.add(&self.panel);
        }
        let robust = roots(leverages.iter().map(|h| rule.robust / (1.0 - h).powi(rule.power)));
        self.panel.set_rows(rows.residuals, &robust);
        self.sums.meat.add(&self.panel);
        self.project(bread);
        let mut terms = self.waiting.pop_front().unwrap_or_else(|| vec![0.0; self.buffer.len()]);
        terms.iter_mut().zip(&self.buffer).for_each(|(term, x)| *term += x * x);
        for (sum, own) in self.sums.squared_contributions.iter_mut().zip(terms.chunks_exact(robust.len())) {
            *sum += dot(own, own);
        }
    }
}

impl CoxColumns<'_> {
    fn check(&self, length: usize) -> Result<()> {
        check_length("a vector over the rows", length, self.design.rows())
    }

    /// `bread` is the inverse of the summed Hessian.
    pub fn meat(
        &self,
        bread: &Mat<f64>,
        rule: CoxVariance,
        noise: Option<CoxNoise>,
        context: Context,
    ) -> Result<Meat> {
        let width = self.positions.len();
        [bread.nrows(), bread.ncols()]
            .into_iter()
            .try_for_each(|length| check_length("the bread", length, width))?;
        let mut total = self.sum(Some((bread, rule)), noise, context)?;
        let variance = |j: usize| dot(bread.col_as_slice(j), &multiply(&total.meat, bread.col_as_slice(j)));
        total.contributions = (0..width).map(variance).collect();
        Ok(total)
    }

    /// The covariance of noise that has this fit as its pilot.
    pub fn covariance(
        &self,
        centred: &[f64],
        residual: Option<&[f64]>,
        context: Context,
    ) -> Result<Mat<f64>> {
        Ok(self.sum(None, Some(CoxNoise { pilot: self.fit, centred, residual }), context)?.added)
    }

    fn sum(
        &self,
        data: Option<(&Mat<f64>, CoxVariance)>,
        noise: Option<CoxNoise>,
        context: Context,
    ) -> Result<Meat> {
        self.check(self.fit.sets.rows)?;
        if let Some(CoxNoise { pilot, centred, residual }) = noise {
            [Some(centred), residual]
                .into_iter()
                .flatten()
                .try_for_each(|vector| self.check(vector.len()))?;
            if !Arc::ptr_eq(&pilot.sets, &self.fit.sets) {
                return Err(Error::Invalid("the pilot must have the fit's risk sets".into()));
            }
        }
        let (selection, width) = (self.design.select(self.positions)?, self.positions.len());
        let mut total = Meat::zeros(width);
        if width == 0 {
            return Ok(total.symmetric());
        }
        let pilot = noise.filter(|_| data.is_some()).map(|noise| noise.pilot);
        let fits: Vec<&CoxFit> = [self.fit].into_iter().chain(pilot).collect();
        let walks = Walk::each(&fits, self.design, &selection, context)?;
        let (walk, pilot, bread) = (&walks[0], &walks[walks.len() - 1], data.map(|data| data.0));
        walk.fold(
            4 * width * width,
            context,
            || Summing::new(width),
            |segment, scratch, summing| {
                if let Some(noise) = noise {
                    pilot.rows(pilot.twin(segment), scratch, &mut |rows| {
                        summing.add_noise(rows, noise, bread)
                    });
                }
                if let Some((bread, rule)) = data {
                    walk.rows(segment, scratch, &mut |rows| summing.add_data(rows, bread, rule));
                }
            },
            |summing| total.merge(&summing.sums),
        )?;
        total.meat.merge(&total.added);
        Ok(total.symmetric())
    }

    /// Hands `visit` each row's number and vector, in an order that the data alone fix.
    fn for_each(
        &self,
        kind: RowKind,
        context: Context,
        visit: &mut (dyn FnMut(usize, &[f64]) + Send),
    ) -> Result<()> {
        self.check(self.fit.sets.rows)?;
        let selection = self.design.select(self.positions)?;
        if selection.is_empty() {
            return Ok(());
        }
        let walk = Walk::new(self.fit, self.design, &selection, context)?;
        let keep = |rows: Rows, (index, vectors): &mut (Vec<usize>, Vec<f64>)| {
            index.extend(rows.index);
            vectors.extend(match kind {
                RowKind::Residual => rows.residuals,
                RowKind::Centred => rows.centred,
            });
        };
        walk.fold(
            0,
            context,
            Default::default,
            |segment, scratch, kept| walk.rows(segment, scratch, &mut |rows| keep(rows, kept)),
            |(index, vectors)| {
                index
                    .iter()
                    .zip(vectors.chunks_exact(self.positions.len()))
                    .for_each(|(&row, vector)| visit(row, vector));
            },
        )
    }

    /// In column `g`, the sum over cluster `g` of the rows' vectors, times their `factors` if given.
    pub fn totals(
        &self,
        clusters: &Clusters,
        kind: RowKind,
        factors: Option<&[f64]>,
        context: Context,
    ) -> Result<Mat<f64>> {
        let (codes, mut totals) = (clusters.codes(), Mat::zeros(self.positions.len(), clusters.count()));
        self.check(codes.len())?;
        factors.map_or(Ok(()), |factors| self.check(factors.len()))?;
        self.for_each(kind, context, &mut |row, vector| {
            add_scaled(
                totals.col_as_slice_mut(codes[row]),
                factors.map_or(1.0, |factors| factors[row]),
                vector,
            );
        })?;
        Ok(totals)
    }

    /// In column `g`, cluster `g`'s part of the Hessian as its leverage counts it, column after column.
    pub fn hessians(&self, clusters: &Clusters, context: Context) -> Result<Mat<f64>> {
        let (codes, expected, width) = (clusters.codes(), self.fit.expected_events(), self.positions.len());
        self.check(codes.len())?;
        let mut hessians = Mat::zeros(width * width, clusters.count());
        self.for_each(RowKind::Centred, context, &mut |row, vector| {
            let columns = hessians.col_as_slice_mut(codes[row]).chunks_exact_mut(width);
            columns.zip(vector).for_each(|(column, x)| add_scaled(column, expected[row] * x, vector));
        })?;
        Ok(hessians)
    }

    /// Each row's leverage, with `bread` the inverse of the summed Hessian.
    pub fn leverages(&self, bread: &Mat<f64>, context: Context) -> Result<Vec<f64>> {
        check_length("the bread", bread.nrows(), self.positions.len())?;
        check_length("the bread", bread.ncols(), self.positions.len())?;
        let mut leverages = self.fit.expected_events();
        if self.positions.is_empty() {
            leverages.fill(0.0);
        }
        self.for_each(RowKind::Centred, context, &mut |row, centred| {
            let form: f64 =
                centred.iter().enumerate().map(|(j, x)| x * dot(bread.col_as_slice(j), centred)).sum();
            leverages[row] = (leverages[row] * form).clamp(0.0, MOST_LEVERAGE);
        })?;
        Ok(leverages)
    }

    /// As [`Clusters::influences`], with the score residuals as scores and the centred rows' curvature.
    pub fn influences(
        &self,
        clusters: &Clusters,
        root: &Mat<f64>,
        power: f64,
        context: Context,
    ) -> Result<Mat<f64>> {
        let (sets, curvature) = (&self.fit.sets, self.fit.expected_events());
        let scores = Scores::Totals(&self.totals(clusters, RowKind::Residual, None, context)?);
        let (design, positions) = (self.design, self.positions);
        let fit = ClusterFit { design, positions, root, scores, curvature: &curvature, centres: None };
        if sets.spans.is_some() {
            // Each row has a centre of its own, so the centred rows become the design.
            let mut centred = Array2::zeros((sets.rows, positions.len()));
            self.for_each(RowKind::Centred, context, &mut |row, vector| {
                centred.row_mut(row).iter_mut().zip(vector).for_each(|(out, x)| *out = *x);
            })?;
            let (stored, as_it_is) =
                (Dense::new(centred.view())?, Standardization::identity(positions.len()));
            let (design, all) = (Design::new(&stored, &as_it_is)?, Vec::from_iter(1..=positions.len()));
            return clusters.influences(ClusterFit { design, positions: &all, ..fit }, power, context);
        }
        let (mut groups, mut shares, mut count) = (vec![0; sets.rows], vec![0.0; sets.rows], 0);
        for places in sets.strata().map(places_of) {
            let expected = self.fit.expected[places.clone()].iter().sum::<f64>().max(1e-300);
            sets.order[places]
                .iter()
                .for_each(|&row| (groups[row], shares[row]) = (count, curvature[row] / expected));
            count += 1;
        }
        let means = Clusters::new(&groups, count.max(1) as usize)?.totals(
            self.design,
            self.positions,
            &shares,
            context,
        )?;
        let centres = Some(Centres { groups: &groups, means: &means });
        clusters.influences(ClusterFit { centres, ..fit }, power, context)
    }
}
