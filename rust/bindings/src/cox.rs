//! Cox's partial likelihood.

use std::sync::Arc;

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use scorethin_core::loss::cox::{self, CoxColumns, CoxNoise, CoxVariance, RowKind};
use scorethin_core::{self as core, Context};

use crate::arrays::*;
use crate::design::{Clusters, Design};
use crate::objective::{EvaluationOut, QueryIn, evaluate};
use crate::rows::{MeatOut, meat_to_python};
use crate::runtime::run;

#[pyclass(frozen, module = "scorethin._core")]
pub struct RiskSets(Arc<cox::RiskSets>);

#[pymethods]
impl RiskSets {
    #[new]
    #[pyo3(signature = (time, event, strata, weights, entry=None, threads=1))]
    fn new(
        py: Python,
        time: VectorIn,
        event: PyReadonlyArray1<bool>,
        strata: Option<IntegersIn>,
        weights: Option<VectorIn>,
        entry: Option<VectorIn>,
        threads: usize,
    ) -> PyResult<Self> {
        let (time, event, weights) = (time.as_slice()?, event.as_slice()?, slice(&weights)?);
        let strata = strata.as_ref().map(IntegersIn::as_slice).transpose()?;
        let entry = slice(&entry)?;
        let sets = run(py, threads, |context| {
            let sets = cox::RiskSets::new(time, event, strata, weights, context)?;
            if let Some(entry) = entry { sets.entering(entry, time) } else { Ok(sets) }
        })?;
        Ok(Self(Arc::new(sets)))
    }
}

/// The mean partial likelihood on a design.
#[pyclass(frozen, module = "scorethin._core")]
pub struct CoxLoss {
    pub design: Py<Design>,
    sets: Arc<cox::RiskSets>,
    offset: Option<Held>,
    total_weight: f64,
}

impl CoxLoss {
    /// Runs `body` on losses of the first one's design, without the GIL.
    pub fn run_each<R: Send>(
        py: Python,
        losses: &[&Self],
        body: impl FnOnce(&[cox::CoxLoss], Context) -> core::Result<R> + Send,
    ) -> PyResult<R> {
        let held = losses.iter().map(|loss| borrow(py, &loss.offset)).collect::<PyResult<Vec<_>>>()?;
        let offsets = held.iter().map(slice).collect::<PyResult<Vec<_>>>()?;
        losses[0].design.get().run(py, |design, context| {
            let each = losses.iter().zip(offsets).map(|(loss, offset)| cox::CoxLoss {
                design,
                sets: &loss.sets,
                offset,
                total_weight: loss.total_weight,
            });
            body(&each.collect::<Vec<_>>(), context)
        })
    }
}

#[pymethods]
impl CoxLoss {
    #[new]
    fn new(design: Py<Design>, sets: &RiskSets, offset: Option<Held>, total_weight: f64) -> Self {
        Self { design, sets: Arc::clone(&sets.0), offset, total_weight }
    }

    fn evaluate<'py>(slf: &Bound<'py, Self>, query: QueryIn) -> PyResult<EvaluationOut<'py>> {
        evaluate(slf, query)
    }

    fn at(&self, py: Python, coef: VectorIn) -> PyResult<CoxFit> {
        let coef = to_vec(&coef);
        let fit = Self::run_each(py, &[self], |loss, context| loss[0].at(&coef, context))?;
        Ok(CoxFit { fit, design: self.design.clone_ref(py) })
    }
}

#[pyclass(frozen, module = "scorethin._core")]
pub struct CoxFit {
    fit: cox::CoxFit,
    design: Py<Design>,
}

impl CoxFit {
    fn apply<'py>(
        &self,
        map: fn(&cox::CoxFit, &[f64]) -> core::Result<Vec<f64>>,
        vector: &VectorIn<'py>,
    ) -> PyResult<VectorOut<'py>> {
        let (py, vector) = (vector.py(), vector.as_slice()?);
        Ok(PyArray1::from_vec(py, run(py, 1, |_| map(&self.fit, vector))?))
    }

    fn on<R: Send>(
        &self,
        positions: &IntegersIn,
        body: impl FnOnce(CoxColumns, Context) -> core::Result<R> + Send,
    ) -> PyResult<R> {
        let (py, positions) = (positions.py(), &to_positions(positions));
        self.design
            .get()
            .run(py, |design, context| body(CoxColumns { fit: &self.fit, design, positions }, context))
    }
}

#[pymethods]
impl CoxFit {
    fn score<'py>(&self, py: Python<'py>) -> VectorOut<'py> {
        PyArray1::from_vec(py, self.fit.score())
    }

    fn expected_events<'py>(&self, py: Python<'py>) -> VectorOut<'py> {
        PyArray1::from_vec(py, self.fit.expected_events())
    }

    fn combine_residuals<'py>(&self, z: VectorIn<'py>) -> PyResult<VectorOut<'py>> {
        self.apply(cox::CoxFit::combine_residuals, &z)
    }

    fn residuals<'py>(&self, column: VectorIn<'py>) -> PyResult<VectorOut<'py>> {
        self.apply(cox::CoxFit::residuals, &column)
    }

    fn curved<'py>(&self, column: VectorIn<'py>) -> PyResult<VectorOut<'py>> {
        self.apply(cox::CoxFit::curved, &column)
    }

    fn leverages<'py>(&self, positions: IntegersIn<'py>, bread: MatrixIn) -> PyResult<VectorOut<'py>> {
        let bread = to_mat(&bread);
        let found = self.on(&positions, |columns, context| columns.leverages(&bread, context))?;
        Ok(PyArray1::from_vec(positions.py(), found))
    }

    fn meat<'py>(
        &self,
        positions: IntegersIn<'py>,
        bread: MatrixIn,
        rule: (f64, i32, f64),
        noise: Option<(PyRef<Self>, VectorIn, Option<VectorIn>)>,
    ) -> PyResult<MeatOut<'py>> {
        let ((robust, power, floor), bread) = (rule, to_mat(&bread));
        let noise = match &noise {
            Some((pilot, centred, residual)) => {
                Some(CoxNoise { pilot: &pilot.fit, centred: centred.as_slice()?, residual: slice(residual)? })
            }
            None => None,
        };
        let rule = CoxVariance { robust, power, floor };
        let found = self.on(&positions, |columns, context| columns.meat(&bread, rule, noise, context))?;
        Ok(meat_to_python(positions.py(), found))
    }

    fn covariance<'py>(
        &self,
        positions: IntegersIn<'py>,
        centred: VectorIn,
        residual: Option<VectorIn>,
    ) -> PyResult<MatrixOut<'py>> {
        let (centred, residual) = (centred.as_slice()?, slice(&residual)?);
        let found = self.on(&positions, |columns, context| columns.covariance(centred, residual, context))?;
        Ok(from_mat(positions.py(), &found))
    }

    fn cluster_totals<'py>(
        &self,
        positions: IntegersIn<'py>,
        clusters: &Clusters,
        centred: bool,
        factors: Option<VectorIn>,
    ) -> PyResult<MatrixOut<'py>> {
        let (kind, factors) = (if centred { RowKind::Centred } else { RowKind::Residual }, slice(&factors)?);
        let found =
            self.on(&positions, |columns, context| columns.totals(&clusters.0, kind, factors, context))?;
        Ok(from_mat(positions.py(), &found))
    }

    fn cluster_hessians<'py>(
        &self,
        positions: IntegersIn<'py>,
        clusters: &Clusters,
    ) -> PyResult<MatrixOut<'py>> {
        let found = self.on(&positions, |columns, context| columns.hessians(&clusters.0, context))?;
        Ok(from_mat(positions.py(), &found))
    }

    fn influences<'py>(
        &self,
        positions: IntegersIn<'py>,
        clusters: &Clusters,
        root: MatrixIn,
        power: f64,
    ) -> PyResult<MatrixOut<'py>> {
        let root = to_mat(&root);
        let found =
            self.on(&positions, |columns, context| columns.influences(&clusters.0, &root, power, context))?;
        Ok(from_mat(positions.py(), &found))
    }
}
