//! Drawing the noise of independent rows.

use std::num::NonZeroUsize;

use numpy::{PyArray1, PyReadwriteArray1};
use pyo3::prelude::*;
use scorethin_core::design::Squares;
use scorethin_core::error::check_length;
use scorethin_core::noise::{self, Blend, Draw, Forms, ModelVariance};
use scorethin_core::normals;

use crate::arrays::*;
use crate::rows::RowSum;
use crate::runtime::run;

#[derive(FromPyObject)]
pub struct DrawIn<'py> {
    loss: PyRef<'py, RowSum>,
    coef: VectorIn<'py>,
    positions: IntegersIn<'py>,
    inverse: f64,
    squares: Option<VectorIn<'py>>,
    trust: f64,
    dispersion: f64,
    peak: Option<f64>,
    rows: PyReadwriteArray1<'py, f64>,
}

/// Fills each run of `length` values of each vector with the standard normal draws of the next seed.
#[pyfunction]
pub fn fill_normals(
    py: Python,
    mut vectors: Vec<PyReadwriteArray1<f64>>,
    length: NonZeroUsize,
    seeds: Vec<[u64; 3]>,
    threads: usize,
) -> PyResult<()> {
    let vectors = vectors.iter_mut().map(|vector| vector.as_slice_mut()).collect::<Result<Vec<_>, _>>()?;
    let runs: Vec<_> = vectors.into_iter().flat_map(|vector| vector.chunks_mut(length.get())).collect();
    run(py, threads, |context| {
        check_length("the list of seeds", seeds.len(), runs.len())?;
        normals::fill(runs.into_iter().zip(seeds).collect(), context)
    })
}

/// For fits of one design: the noise's products, and the fields of `NoiseSums`.
#[pyfunction]
pub fn draw_noise(mut requests: Vec<DrawIn>) -> PyResult<Vec<(VectorOut, f64, f64, f64)>> {
    let Some(py) = requests.first().map(|first| first.loss.py()) else { return Ok(Vec::new()) };
    let (mut losses, mut held, mut outputs) = (Vec::new(), Vec::new(), Vec::new());
    for DrawIn { loss, coef, positions, inverse, squares, trust, dispersion, peak, rows } in &mut requests {
        let model = peak.map_or(ModelVariance::Dispersed(*dispersion), |peak| ModelVariance::Binary { peak });
        held.push((
            to_vec(coef),
            to_positions(positions),
            *inverse,
            slice(squares)?,
            Blend { trust: *trust, model },
        ));
        losses.push(&**loss);
        outputs.push(rows.as_slice_mut()?);
    }
    let found = RowSum::run_each(py, &losses, |losses, context| {
        let mut draws = Vec::new();
        for ((loss, (coef, positions, inverse, squares, blend)), rows) in
            losses.iter().zip(&held).zip(outputs)
        {
            let forms = match squares {
                Some(squares) => Forms::Shared(*inverse, squares),
                None => Forms::Squares(
                    Squares::new(loss.design, positions, &vec![*inverse; positions.len()])?.into(),
                ),
            };
            draws.push(Draw::new(loss.design, (loss.source, coef), forms, *blend, rows)?);
        }
        noise::draw(losses[0].design, &draws, context)
    })?;
    let each = found.into_iter().map(|(sums, cross)| {
        (PyArray1::from_vec(py, cross), sums.variance, sums.pearson, sums.largest_leverage)
    });
    Ok(each.collect())
}
