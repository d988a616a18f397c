//! Drawing the noise of independent rows.

use numpy::{PyArray1, PyReadwriteArray1};
use pyo3::prelude::*;
use scorethin_core::design::Squares;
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

/// Standard normal draws, each run of `length` from a seed of its own.
#[pyfunction]
pub fn fill_normals(
    seeds: Vec<[u64; 3]>,
    length: usize,
    mut out: PyReadwriteArray1<f64>,
    threads: usize,
) -> PyResult<()> {
    let py = out.py();
    let out = out.as_slice_mut()?;
    run(py, threads, |context| normals::fill(&seeds, length, out, context))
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
