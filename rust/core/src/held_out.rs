//! The held-out losses of a cross-validation, for many fits in one read.
//!
//! A fit needs only its own fold, so the rows of each fold are gathered and serve all its fits.

use crate::design::{Selection, positions_where};
use crate::error::check_length;
use crate::kernels::combinations::Combinations;
use crate::kernels::{add_scaled, bits, sum, vectorized};
use crate::loss::Derivatives;
use crate::matrix::Panel;
use crate::objective::Query;
use crate::parallel::{BLOCK, chunk_rows, split};
use crate::pass::{Fold, Source};
use crate::row_sum::RowSum;
use crate::{Context, Result};

/// Rows that stay in cache while each fold takes its own.
const SPAN: usize = 5 * BLOCK;

/// The fits that are scored on one fold.
struct Scored<'a> {
    fold: Fold<'a>,
    source: Source<'a>,
    /// Their places among all queries.
    members: Vec<usize>,
    selection: Selection<'a>,
    predictors: Combinations,
}

#[derive(Default)]
struct Scratch {
    rows: Vec<usize>,
    columns: Panel,
    predictors: Panel,
}

impl Scored<'_> {
    fn add(&self, rows: &[usize], [columns, predictors]: [&mut Panel; 2], sums: &mut [f64]) {
        let Source::Loss { family, y, weights, offset } = self.source else { return };
        let own = |values: &[f64]| rows.iter().map(|&row| values[row]).collect::<Vec<_>>();
        let (y, weights, offset) = (own(y), weights.map(own), offset.map(own));
        self.selection.matrix.gather(rows, &self.selection.columns, columns);
        predictors.set_combinations(columns, &self.predictors);
        let mut buffers = [[0.0; BLOCK]; 4];
        for (k, &member) in self.members.iter().enumerate() {
            let eta = predictors.column_mut(k);
            offset.iter().for_each(|offset| add_scaled(eta, 1.0, offset));
            let [loss, score, curvature, third] = buffers.each_mut().map(|buffer| &mut buffer[..rows.len()]);
            family.derivatives(eta, &y, weights.as_deref(), Derivatives { loss, score, curvature, third });
            sums[member] += sum(&buffers[0][..rows.len()]);
        }
    }
}

fn is_same_fold(a: &RowSum, b: &RowSum) -> bool {
    let key = |loss: &RowSum| match (loss.source, loss.fold) {
        (Source::Loss { family, y, weights, offset }, Some(fold)) => Some((
            family,
            [Some(y), weights, offset].map(|own| own.map(<[f64]>::as_ptr)),
            fold.codes.as_ptr(),
            fold.code,
        )),
        _ => None,
    };
    // A family may hold NaN, and then is not equal to itself.
    std::ptr::eq(a, b) || key(a).is_some() && key(a) == key(b)
}

fn is_held_out((loss, query): &(RowSum, Query)) -> bool {
    let value_alone = query.gradient.is_empty() && query.hessian.is_empty() && loss.thinning == 1;
    let built_in = matches!(loss.source, Source::Loss { .. });
    value_alone && built_in && loss.fold.is_some_and(|fold| fold.inside) && !loss.design.matrix.is_sparse()
}

/// Each query's mean loss, if all ask for nothing else, on the rows of a fold of dense data.
pub fn values(asked: &[(RowSum, Query)], context: Context) -> Result<Option<Vec<f64>>> {
    let Some(design) = asked.first().map(|own| own.0.design).filter(|_| asked.iter().all(is_held_out)) else {
        return Ok(None);
    };
    let (mut left, mut folds) = (Vec::from_iter(0..asked.len()), Vec::new());
    while let Some(&first) = left.first() {
        let (loss @ &RowSum { source, fold: Some(fold), .. }, members) = (&asked[first].0, left) else {
            return Ok(None);
        };
        Source::Part { whole: &source, fold }.check(design.rows())?;
        let (members, others): (Vec<usize>, _) =
            members.into_iter().partition(|&k| is_same_fold(loss, &asked[k].0));
        let coefs: Vec<&[f64]> = members.iter().map(|&k| asked[k].1.coef).collect();
        coefs
            .iter()
            .try_for_each(|coef| check_length("the coefficient vector", coef.len(), design.dimension()))?;
        let used = positions_where(design.dimension(), |j| coefs.iter().any(|coef| coef[j] != 0.0));
        let selection = design.select(&used)?;
        let raw: Vec<_> =
            coefs.iter().map(|coef| selection.raw_coef(used.iter().map(|&j| &coef[j]))).collect();
        folds.push(Scored { fold, source, members, selection, predictors: Combinations::new(&raw) });
        left = others;
    }
    let work = folds.iter().map(|own| own.selection.raw_width() * (4 + own.members.len())).sum::<usize>()
        / folds.len();
    let mut totals = vec![0.0; asked.len()];
    let read = |chunk, Scratch { rows, columns, predictors }: &mut Scratch| {
        let mut sums = vec![0.0; asked.len()];
        for span in split(chunk, SPAN) {
            for own in &folds {
                rows.clear();
                for run in split(span.clone(), 64) {
                    let (codes, wanted) = (&own.fold.codes[run.clone()], own.fold.code);
                    let found = vectorized(
                        #[inline(always)]
                        || {
                            codes
                                .iter()
                                .enumerate()
                                .fold(0, |set, (k, &code)| set | u64::from(code == wanted) << k)
                        },
                    );
                    rows.extend(bits(found).map(|k| run.start + k));
                }
                rows.chunks(BLOCK).for_each(|rows| own.add(rows, [columns, predictors], &mut sums));
            }
        }
        sums
    };
    let chunks =
        split(0..design.rows(), chunk_rows(design.rows(), 32 + work, 0).next_multiple_of(SPAN)).collect();
    context.fold(chunks, read, |sums| add_scaled(&mut totals, 1.0, &sums))?;
    Ok(Some(totals.iter().zip(asked).map(|(total, (loss, _))| total / loss.total_weight).collect()))
}
