//! A loss summed over the rows of a design.

use numpy::{PyArray1, PyArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use scorethin_core::loss::Family;
use scorethin_core::pass::{self, Source};
use scorethin_core::residuals::{Leverage, RowValues, residuals};
use scorethin_core::sandwich::{self, Fit, Meat, RowVariance};
use scorethin_core::{self as core, Context};

use crate::arrays::*;
use crate::design::Design;
use crate::objective::{EvaluationOut, QueryIn, to_python};

fn family(name: &str, center: f64, parameter: f64) -> PyResult<Family> {
    Ok(match name {
        "gaussian" => Family::Gaussian { center },
        "binomial" => Family::Binomial,
        "poisson" => Family::Poisson,
        "negative_binomial" => Family::NegativeBinomial { shape: parameter },
        "gamma" => Family::Gamma,
        "probit" => Family::Probit,
        "huber" => Family::Huber { center, threshold: parameter },
        _ => return Err(PyValueError::new_err(format!("no kernel is named {name}"))),
    })
}

#[derive(FromPyObject)]
enum InverseIn<'py> {
    Exact(MatrixIn<'py>),
    Diagonal(VectorIn<'py>),
}

#[derive(FromPyObject)]
pub struct RowVarianceIn<'py> {
    robust: f64,
    power: i32,
    model: f64,
    floor: f64,
    dispersion: f64,
    added: Option<VectorIn<'py>>,
}

#[pyclass(frozen, module = "scorethin._core")]
pub struct RowSum {
    design: Py<Design>,
    /// With a family: y, weights and offset. Without: each row's three derivatives.
    family: Option<Family>,
    vectors: [Option<Held>; 3],
    total_weight: f64,
    thinning: usize,
}

impl RowSum {
    fn borrow<'py>(&self, py: Python<'py>) -> PyResult<[Option<VectorIn<'py>>; 3]> {
        let [first, second, third] = &self.vectors;
        Ok([borrow(py, first)?, borrow(py, second)?, borrow(py, third)?])
    }

    fn source<'a>(&self, vectors: &'a [Option<VectorIn>; 3]) -> PyResult<Source<'a>> {
        let (first, second, third) = (slice(&vectors[0])?, slice(&vectors[1])?, slice(&vectors[2])?);
        Ok(match self.family {
            Some(family) => {
                Source::Loss { family, y: first.unwrap_or_default(), weights: second, offset: third }
            }
            None => Source::Given { score: first, curvature: second, third },
        })
    }

    /// Runs `body` on the borrowed arrays, without the GIL.
    pub fn run<R: Send>(
        &self,
        py: Python,
        body: impl FnOnce(pass::RowSum, Context) -> core::Result<R> + Send,
    ) -> PyResult<R> {
        let vectors = self.borrow(py)?;
        let source = self.source(&vectors)?;
        let (total_weight, thinning) = (self.total_weight, self.thinning);
        self.design
            .get()
            .run(py, |design, context| body(pass::RowSum { design, source, total_weight, thinning }, context))
    }
}

#[pymethods]
impl RowSum {
    #[new]
    #[pyo3(signature = (design, kernel, vectors, total_weight, thinning=1))]
    fn new(
        design: Py<Design>,
        kernel: Option<(String, f64, f64)>,
        vectors: [Option<Held>; 3],
        total_weight: f64,
        thinning: usize,
    ) -> PyResult<Self> {
        let family = kernel.map(|(name, center, parameter)| family(&name, center, parameter)).transpose()?;
        Ok(Self { design, family, vectors, total_weight, thinning: thinning.max(1) })
    }

    fn evaluate<'py>(&self, py: Python<'py>, query: QueryIn) -> PyResult<EvaluationOut<'py>> {
        let query = query.into_owned();
        Ok(to_python(py, self.run(py, |rows, context| query.ask(&rows, context))?))
    }

    fn residuals<'py>(
        &self,
        py: Python<'py>,
        coef: VectorIn,
        positions: IntegersIn,
        inverse: Option<InverseIn>,
    ) -> PyResult<[VectorOut<'py>; 3]> {
        let (coef, positions) = (to_vec(&coef), &to_positions(&positions));
        let (matrix, diagonal);
        let leverage = match &inverse {
            None => Leverage::None,
            Some(InverseIn::Exact(inverse)) => {
                matrix = to_mat(inverse);
                Leverage::Exact { positions, inverse: &matrix }
            }
            Some(InverseIn::Diagonal(inverse)) => {
                diagonal = to_vec(inverse);
                Leverage::Diagonal { positions, inverse: &diagonal }
            }
        };
        let outputs = [(); 3].map(|()| PyArray1::zeros(py, self.design.get().rows, false));
        let [mut score, mut curvature, mut leverages] = outputs.each_ref().map(|output| output.readwrite());
        let out = RowValues {
            score: score.as_slice_mut()?,
            curvature: curvature.as_slice_mut()?,
            leverage: leverages.as_slice_mut()?,
        };
        self.run(py, |rows, context| residuals(rows, &coef, leverage, out, context))?;
        Ok(outputs)
    }

    fn meat<'py>(
        slf: PyRef<'py, Self>,
        coef: VectorIn<'py>,
        positions: IntegersIn<'py>,
        bread: MatrixIn<'py>,
        rule: RowVarianceIn<'py>,
    ) -> PyResult<MeatOut<'py>> {
        Ok(meats(vec![(slf, coef, positions, bread, rule)])?.remove(0))
    }
}

type MeatIn<'py> = (PyRef<'py, RowSum>, VectorIn<'py>, IntegersIn<'py>, MatrixIn<'py>, RowVarianceIn<'py>);
type MeatOut<'py> = ([MatrixOut<'py>; 2], [VectorOut<'py>; 2], usize);

/// `RowSum.meat` for several fits of the first one's design.
#[pyfunction]
pub fn meats(requests: Vec<MeatIn>) -> PyResult<Vec<MeatOut>> {
    let Some((first, ..)) = requests.first() else { return Ok(Vec::new()) };
    let py = first.py();
    let mut held = Vec::new();
    for (rows, coef, positions, bread, _) in &requests {
        held.push((rows.borrow(py)?, to_vec(coef), to_positions(positions), to_mat(bread)));
    }
    let mut fits = Vec::new();
    for ((rows, .., rule), (vectors, coef, positions, bread)) in requests.iter().zip(&held) {
        let RowVarianceIn { robust, power, model, floor, dispersion, .. } = *rule;
        let variance = RowVariance { robust, power, model, floor, dispersion, added: slice(&rule.added)? };
        fits.push(Fit { source: rows.source(vectors)?, coef, positions, bread, variance });
    }
    let found = first.design.get().run(py, |design, context| sandwich::meats(design, &fits, context))?;
    let to_python = |found: Meat| {
        let sums =
            [found.contributions, found.squared_contributions].map(|sums| PyArray1::from_vec(py, sums));
        ([from_mat(py, &found.meat), from_mat(py, &found.added)], sums, found.full_leverage_rows)
    };
    Ok(found.into_iter().map(to_python).collect())
}
