//! Products with the standardised design. Several of one kind share one read of X.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, Par};

use crate::error::check_length;
use crate::linalg::add_lower;
use crate::matrix::Panel;
use crate::parallel::{BLOCK, chunk_rows, split};
use crate::{Context, Design, Result};

/// From this many vectors on, one matrix product beats a product for each.
const MANY_VECTORS: usize = 6;
const PANEL_ROWS: usize = 256;

fn multiplies_at_once(design: Design, vectors: usize) -> bool {
    vectors >= MANY_VECTORS && !design.matrix.is_sparse() && design.dimension() <= 4 * BLOCK
}

/// Writes the linear predictor of each of `coefs` to its output.
pub fn predict(
    design: Design,
    coefs: &[&[f64]],
    offset: Option<&[f64]>,
    outputs: Vec<&mut [f64]>,
    context: Context,
) -> Result<()> {
    let rows = design.rows();
    check_length("the offset", offset.map_or(rows, <[f64]>::len), rows)?;
    let predictors = coefs.iter().map(|coef| design.predictor(coef)).collect::<Result<Vec<_>>>()?;
    let size =
        chunk_rows(rows, predictors.iter().map(|each| 2 + design.matrix.work_per_row(each.width())).sum(), 0);
    let mut tasks: Vec<_> = split(0..rows, size).map(|chunk| (chunk, Vec::new())).collect();
    for output in outputs {
        check_length("an output", output.len(), rows)?;
        tasks.iter_mut().zip(output.chunks_mut(size)).for_each(|(task, part)| task.1.push(part));
    }
    if offset.is_none() && multiplies_at_once(design, coefs.len()) {
        return predict_at_once(design, coefs, tasks, context);
    }
    context.fold(
        tasks,
        |(chunk, mut outputs), (): &mut ()| {
            for tile in split(chunk.clone(), design.matrix.tile_rows()) {
                for (predictor, output) in predictors.iter().zip(&mut outputs) {
                    predictor.fill(
                        tile.clone(),
                        offset,
                        &mut output[tile.start - chunk.start..][..tile.len()],
                    );
                }
            }
        },
        |()| {},
    )
}

fn predict_at_once(
    design: Design,
    coefs: &[&[f64]],
    tasks: Vec<(Range<usize>, Vec<&mut [f64]>)>,
    context: Context,
) -> Result<()> {
    let all = design.select(&(0..design.dimension()).collect::<Vec<_>>())?;
    let raw: Vec<Vec<f64>> = coefs.iter().map(|&coef| all.raw_coef(coef)).collect();
    let raw = Mat::from_fn(all.raw_width(), raw.len(), |j, k| raw[k][j]);
    context.fold(
        tasks,
        |(chunk, mut outputs), panel: &mut Panel| {
            let mut products = Mat::zeros(PANEL_ROWS, raw.ncols());
            for rows in split(chunk.clone(), PANEL_ROWS) {
                all.fetch_and_load(rows.clone(), panel);
                matmul(
                    products.subrows_mut(0, rows.len()),
                    Accum::Replace,
                    panel.view(),
                    &raw,
                    1.0,
                    Par::Seq,
                );
                for (k, output) in outputs.iter_mut().enumerate() {
                    output[rows.start - chunk.start..][..rows.len()]
                        .copy_from_slice(&products.col_as_slice(k)[..rows.len()]);
                }
            }
        },
        |()| {},
    )
}

/// The products of each vector with the ones and all standardised columns.
pub fn cross(design: Design, vectors: &[&[f64]], context: Context) -> Result<Vec<Vec<f64>>> {
    let (rows, width) = (design.rows(), design.dimension());
    vectors.iter().try_for_each(|vector| check_length("a vector over the rows", vector.len(), rows))?;
    let positions: Vec<usize> = (0..width).collect();
    if let ([vector], true) = (vectors, design.matrix.splits_by_columns()) {
        return Ok(vec![cross_by_columns(design, &positions, vector, 1.0, context)?]);
    }
    let all = design.select(&positions)?;
    // A single product has nothing to keep in cache, and long runs stream better.
    let tile_rows = design.matrix.tile_rows() * if vectors.len() == 1 { 4 } else { 1 };
    let size = chunk_rows(rows, vectors.len() * design.matrix.work_per_row(width), vectors.len() * width);
    let mut totals = Mat::zeros(width, vectors.len());
    context.fold(
        split(0..rows, size).collect(),
        |chunk, panel: &mut Panel| {
            let mut sums = Mat::zeros(width, vectors.len());
            if multiplies_at_once(design, vectors.len()) {
                let mut block = Mat::zeros(PANEL_ROWS, vectors.len());
                for rows in split(chunk, PANEL_ROWS) {
                    for (k, vector) in vectors.iter().enumerate() {
                        block.col_as_slice_mut(k)[..rows.len()].copy_from_slice(&vector[rows.clone()]);
                    }
                    all.fetch_and_load(rows.clone(), panel);
                    let block = block.subrows(0, rows.len());
                    matmul(&mut sums, Accum::Add, panel.view().transpose(), block, 1.0, Par::Seq);
                }
                return sums;
            }
            for tile in split(chunk, tile_rows) {
                for (k, vector) in vectors.iter().enumerate() {
                    all.add_cross(tile.clone(), &vector[tile.clone()], sums.col_as_slice_mut(k));
                }
            }
            sums
        },
        |sums| totals += sums,
    )?;
    Ok((0..vectors.len()).map(|k| all.standardize(totals.col_as_slice(k), 1.0)).collect())
}

/// `factor` times the products of `vector` with the columns at `positions`, which threads share out.
pub fn cross_by_columns(
    design: Design,
    positions: &[usize],
    vector: &[f64],
    factor: f64,
    context: Context,
) -> Result<Vec<f64>> {
    let mut parts = Vec::new();
    context.fold(
        positions.chunks(2 * BLOCK).collect(),
        |positions, (): &mut ()| {
            let selection = design.select(positions)?;
            let mut raw = vec![0.0; selection.raw_width()];
            selection.add_cross(0..design.rows(), vector, &mut raw);
            Ok(selection.standardize(&raw, factor))
        },
        |part| parts.push(part),
    )?;
    Ok(parts.into_iter().collect::<Result<Vec<_>>>()?.concat())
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

/// The weighted Gram matrix of each set of standardised columns, in one pass.
pub fn grams(
    design: Design,
    weights: Option<&[f64]>,
    sets: &[Vec<usize>],
    context: Context,
) -> Result<Vec<Mat<f64>>> {
    check_length("weights", weights.map_or(design.rows(), <[f64]>::len), design.rows())?;
    let selections = sets.iter().map(|set| design.select(set)).collect::<Result<Vec<_>>>()?;
    let zeros =
        || selections.iter().map(|set| Mat::zeros(set.raw_width(), set.raw_width())).collect::<Vec<_>>();
    let entries: usize = selections.iter().map(|set| set.raw_width().pow(2)).sum();
    let mut totals = zeros();
    context.fold(
        split(0..design.rows(), chunk_rows(design.rows(), entries, entries)).collect(),
        |chunk, panel: &mut Panel| {
            let mut sums = zeros();
            for rows in split(chunk, PANEL_ROWS) {
                let roots: Vec<f64> =
                    rows.clone().map(|i| weights.map_or(1.0, |weights| weights[i].sqrt())).collect();
                for (set, sum) in selections.iter().zip(&mut sums) {
                    design.matrix.load(rows.clone(), &set.columns, &roots, panel);
                    panel.add_gram(sum);
                }
            }
            sums
        },
        |sums| totals.iter_mut().zip(&sums).for_each(|(total, sum)| add_lower(total, sum)),
    )?;
    Ok(selections.iter().zip(&totals).map(|(set, total)| set.standardize_gram(total, 1.0)).collect())
}
