//! Sums over clusters, and the leverage corrections of the cluster-robust sandwich.
//!
//! Nothing here has the size of a cluster squared, unless the cluster is smaller than the model.

use std::ops::Range;

use faer::Mat;

use crate::design::Selection;
use crate::error::check_length;
use crate::kernels::{add_scaled, largest_magnitude};
use crate::linalg::{eigen, multiply, multiply_transposed};
use crate::matrix::Panel;
use crate::parallel::{BLOCK, chunk_rows, split};
use crate::sandwich::FULL_LEVERAGE;
use crate::{Context, Design, Error, Result};

/// The rows of each cluster.
pub struct Clusters {
    order: Vec<usize>,
    starts: Vec<usize>,
}

impl Clusters {
    /// From each row's cluster, numbered from zero to below `count`.
    pub fn new(codes: &[i64], count: usize) -> Result<Self> {
        let mut starts = vec![0; count + 1];
        for &code in codes {
            let slot = usize::try_from(code).ok().and_then(|code| starts.get_mut(code + 1));
            *slot.ok_or_else(|| Error::Invalid("a cluster's number is out of range".into()))? += 1;
        }
        (0..count).for_each(|g| starts[g + 1] += starts[g]);
        let (mut next, mut order) = (starts.clone(), vec![0; codes.len()]);
        for (row, &code) in codes.iter().enumerate() {
            order[next[code as usize]] = row;
            next[code as usize] += 1;
        }
        Ok(Self { order, starts })
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    /// Each row's cluster.
    pub fn codes(&self) -> Vec<usize> {
        let mut codes = vec![0; self.order.len()];
        (0..self.count()).for_each(|g| self.rows(g).iter().for_each(|&row| codes[row] = g));
        codes
    }

    fn rows(&self, cluster: usize) -> &[usize] {
        &self.order[self.starts[cluster]..self.starts[cluster + 1]]
    }

    /// A matrix with the column `each(cluster)` for every cluster.
    fn map(
        &self,
        height: usize,
        work: usize,
        context: Context,
        each: impl Fn(usize, &mut Panel) -> Result<Vec<f64>> + Sync,
    ) -> Result<Mat<f64>> {
        let rows = self.order.len();
        let size = (chunk_rows(rows, work, 0) * self.count() / rows.max(1)).max(1);
        let (mut out, mut outcome) = (Mat::zeros(height, self.count()), Ok(()));
        context.fold(
            split(0..self.count(), size).collect(),
            |clusters: Range<usize>, panel: &mut Panel| {
                clusters.map(|g| (g, each(g, panel))).collect::<Vec<_>>()
            },
            |columns| {
                for (g, column) in columns {
                    match column {
                        Ok(column) => out.col_as_slice_mut(g).copy_from_slice(&column),
                        Err(error) => outcome = Err(error),
                    }
                }
            },
        )?;
        outcome.map(|()| out)
    }

    /// In column `g`, the sum over cluster `g` of the standardised rows times `vector`.
    pub fn totals(
        &self,
        design: Design,
        positions: &[usize],
        vector: &[f64],
        context: Context,
    ) -> Result<Mat<f64>> {
        check_length("clusters", self.order.len(), design.rows())?;
        check_length("a vector over the rows", vector.len(), design.rows())?;
        let selection = design.select(positions)?;
        self.map(positions.len(), 4 * positions.len(), context, |g, panel| {
            let mut total = vec![0.0; selection.raw_width()];
            for rows in self.rows(g).chunks(BLOCK) {
                selection.matrix.gather(rows, &selection.columns, panel);
                for (k, total) in total.iter_mut().enumerate() {
                    *total += panel.column(k).iter().zip(rows).map(|(x, &row)| x * vector[row]).sum::<f64>();
                }
            }
            Ok(selection.standardize(&total, 1.0))
        })
    }

    /// Each cluster's effect on the estimate, corrected for its leverage to the power `-power`:
    /// 0 for CR0, 1/2 for CR2 and 1 for CR3. `root root'` is the inverse of the summed Hessian.
    ///
    /// Column `g` holds the effect, then the part of the diagonal of that inverse that is due to
    /// directions which the cluster alone determines, and whose variance no residual shows.
    pub fn influences(&self, fit: ClusterFit, power: f64, context: Context) -> Result<Mat<f64>> {
        let width = fit.positions.len();
        match fit.scores {
            Scores::Rows(score) => check_length("the scores", score.len(), fit.design.rows())?,
            Scores::Totals(totals) => check_length("the scores", totals.ncols(), self.count())?,
        }
        for vector in [self.order.len(), fit.curvature.len()] {
            check_length("a vector over the rows", vector, fit.design.rows())?;
        }
        check_length("the inverse Hessian's root", fit.root.nrows() * fit.root.ncols(), width * width)?;
        let selection = fit.design.select(fit.positions)?;
        self.map(2 * width, 64 + width * width, context, |g, panel| {
            let (mut total, factor) = whiten(&selection, &fit, self.rows(g), panel)?;
            if let Scores::Totals(totals) = fit.scores {
                total = multiply_transposed(fit.root, totals.col_as_slice(g));
            }
            let (adjusted, saturated) = correct_for_leverage(&factor, total, power)?;
            let mut unseen = vec![0.0; width];
            for direction in saturated {
                unseen.iter_mut().zip(multiply(fit.root, &direction)).for_each(|(sum, x)| *sum += x * x);
            }
            Ok([multiply(fit.root, &adjusted), unseen].concat())
        })
    }
}

/// A fitted model, as the cluster-robust sandwich needs it.
#[derive(Clone, Copy)]
pub struct ClusterFit<'a> {
    pub design: Design<'a>,
    pub positions: &'a [usize],
    pub root: &'a Mat<f64>,
    pub scores: Scores<'a>,
    pub curvature: &'a [f64],
    pub centres: Option<Centres<'a>>,
}

#[derive(Clone, Copy)]
pub enum Scores<'a> {
    /// Each row's score is this multiple of the row.
    Rows(&'a [f64]),
    /// Each cluster's score, as a column.
    Totals(&'a Mat<f64>),
}

/// Each row counts less the column of `means` that belongs to its group.
#[derive(Clone, Copy)]
pub struct Centres<'a> {
    pub groups: &'a [i64],
    pub means: &'a Mat<f64>,
}

/// In coordinates where the whole Hessian is the identity: the cluster's score, and a matrix `B`
/// with no more rows than columns such that `B'B` is the cluster's part of the Hessian.
fn whiten(
    selection: &Selection,
    fit: &ClusterFit,
    rows: &[usize],
    panel: &mut Panel,
) -> Result<(Vec<f64>, Mat<f64>)> {
    let width = selection.len();
    let (mut total, mut gram) = (vec![0.0; width], None::<Mat<f64>>);
    for part in rows.chunks(BLOCK.max(width)) {
        selection.matrix.gather(part, &selection.columns, panel);
        let mut standardized = selection.standardize_rows(panel.view());
        if let Some(Centres { groups, means }) = fit.centres {
            for j in 0..width {
                let column = standardized.col_as_slice_mut(j).iter_mut();
                column.zip(part).for_each(|(x, &row)| *x -= means[(j, groups[row] as usize)]);
            }
        }
        let mut white = standardized * fit.root;
        if let Scores::Rows(score) = fit.scores {
            let score: Vec<f64> = part.iter().map(|&row| score[row]).collect();
            add_scaled(&mut total, 1.0, &multiply_transposed(&white, &score));
        }
        let roots: Vec<f64> = part.iter().map(|&row| fit.curvature[row].max(0.0).sqrt()).collect();
        for j in 0..width {
            white.col_as_slice_mut(j).iter_mut().zip(&roots).for_each(|(x, root)| *x *= root);
        }
        if rows.len() <= width {
            return Ok((total, white));
        }
        *gram.get_or_insert_with(|| Mat::zeros(width, width)) += white.transpose() * &white;
    }
    let Some(gram) = gram else { return Ok((total, Mat::zeros(0, width))) };
    let (values, vectors) = eigen(&gram)?;
    Ok((total, Mat::from_fn(width, width, |i, j| values[i].max(0.0).sqrt() * vectors[(j, i)])))
}

/// `(I - B'B)^(-power) total`, without the directions of full leverage, and those directions.
fn correct_for_leverage(factor: &Mat<f64>, total: Vec<f64>, power: f64) -> Result<(Vec<f64>, Vec<Vec<f64>>)> {
    let mut adjusted = total.clone();
    if factor.squared_norm_l2() < 0.25 {
        // With little leverage, a few terms of the binomial series beat a decomposition.
        let mut term = total;
        for order in 1..40 {
            term = multiply_transposed(factor, &multiply(factor, &term));
            term.iter_mut().for_each(|x| *x *= (power + f64::from(order - 1)) / f64::from(order));
            add_scaled(&mut adjusted, 1.0, &term);
            if largest_magnitude(&term) <= 1e-15 * largest_magnitude(&adjusted) {
                break;
            }
        }
        return Ok((adjusted, Vec::new()));
    }
    let (leverages, vectors) = eigen(&(factor * factor.transpose()))?;
    let mut coordinates = multiply_transposed(&vectors, &multiply(factor, &total));
    for (coordinate, &h) in coordinates.iter_mut().zip(&leverages) {
        *coordinate *= match h {
            h if h > FULL_LEVERAGE => -1.0,
            h if h < 1e-12 => power,
            h => (-power * (-h).ln_1p()).exp_m1() / h,
        };
    }
    add_scaled(&mut adjusted, 1.0, &multiply_transposed(factor, &multiply(&vectors, &coordinates)));
    let saturated = (0..leverages.len()).filter(|&k| leverages[k] > FULL_LEVERAGE);
    Ok((adjusted, saturated.map(|k| multiply_transposed(factor, vectors.col_as_slice(k))).collect()))
}
