//! Cox's partial likelihood.

use std::sync::Arc;

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use scorethin_core::Result;
use scorethin_core::loss::cox;

use crate::arrays::*;
use crate::runtime::run;

#[pyclass(frozen, module = "scorethin._core")]
pub struct RiskSets(Arc<cox::RiskSets>);

#[pymethods]
impl RiskSets {
    #[new]
    fn new(
        py: Python,
        time: VectorIn,
        event: PyReadonlyArray1<bool>,
        strata: Option<IntegersIn>,
        weights: Option<VectorIn>,
    ) -> PyResult<Self> {
        let (time, event, weights) = (time.as_slice()?, event.as_slice()?, slice(&weights)?);
        let strata = strata.as_ref().map(IntegersIn::as_slice).transpose()?;
        run(py, 1, |_| cox::RiskSets::new(time, event, strata, weights)).map(|sets| Self(Arc::new(sets)))
    }

    fn at(&self, py: Python, eta: VectorIn) -> PyResult<CoxFit> {
        let eta = eta.as_slice()?;
        run(py, 1, |_| cox::CoxFit::new(Arc::clone(&self.0), eta)).map(CoxFit)
    }
}

#[pyclass(frozen, module = "scorethin._core")]
pub struct CoxFit(cox::CoxFit);

impl CoxFit {
    fn apply<'py>(
        &self,
        vector: VectorIn<'py>,
        operation: fn(&cox::CoxFit, &[f64]) -> Result<Vec<f64>>,
    ) -> PyResult<VectorOut<'py>> {
        let (py, values) = (vector.py(), vector.as_slice()?);
        Ok(PyArray1::from_vec(py, run(py, 1, |_| operation(&self.0, values))?))
    }
}

#[pymethods]
impl CoxFit {
    #[getter]
    fn loss(&self) -> f64 {
        self.0.loss
    }

    fn score<'py>(&self, py: Python<'py>) -> VectorOut<'py> {
        PyArray1::from_vec(py, self.0.score())
    }

    fn expected_events<'py>(&self, py: Python<'py>) -> VectorOut<'py> {
        PyArray1::from_vec(py, self.0.expected_events())
    }

    fn curvature_product<'py>(&self, x: VectorIn<'py>) -> PyResult<VectorOut<'py>> {
        self.apply(x, cox::CoxFit::curvature_product)
    }

    fn score_residuals<'py>(&self, x: VectorIn<'py>) -> PyResult<VectorOut<'py>> {
        self.apply(x, cox::CoxFit::score_residuals)
    }

    fn combine_residuals<'py>(&self, z: VectorIn<'py>) -> PyResult<VectorOut<'py>> {
        self.apply(z, cox::CoxFit::combine_residuals)
    }
}
