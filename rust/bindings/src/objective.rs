//! Objectives across the boundary: the core's seen from Python, and Python's seen from the core.

use numpy::PyArray1;
use pyo3::prelude::*;
use scorethin_core::objective::{self, Evaluation, Objective, Query};
use scorethin_core::{self as core, Context, Mat};

use crate::arrays::*;
use crate::rows::RowSum;
use crate::runtime::{external, run};

/// The fields of a `Query`, in order.
#[derive(FromPyObject)]
pub struct QueryIn<'py>(VectorIn<'py>, IntegersIn<'py>, IntegersIn<'py>, bool, Option<MatrixIn<'py>>);

pub struct OwnedQuery(Vec<f64>, Vec<usize>, Vec<usize>, bool, Option<Mat<f64>>);

impl QueryIn<'_> {
    pub fn into_owned(self) -> OwnedQuery {
        OwnedQuery(
            to_vec(&self.0),
            to_positions(&self.1),
            to_positions(&self.2),
            self.3,
            self.4.as_ref().map(to_mat),
        )
    }
}

impl OwnedQuery {
    pub fn ask(&self, objective: &dyn Objective, context: Context) -> core::Result<Evaluation> {
        let Self(coef, gradient, hessian, exact, inverse) = self;
        objective
            .evaluate(Query { coef, gradient, hessian, exact: *exact, inverse: inverse.as_ref() }, context)
    }
}

/// The fields of an `Evaluation`, in order.
pub type EvaluationOut<'py> = (f64, VectorOut<'py>, MatrixOut<'py>, bool, VectorOut<'py>);

pub fn to_python(py: Python, found: Evaluation) -> EvaluationOut {
    let (gradient, skew) =
        (PyArray1::from_vec(py, found.gradient), PyArray1::from_vec(py, found.log_determinant_gradient));
    (found.value, gradient, from_mat(py, &found.hessian), found.exact, skew)
}

#[pyclass(frozen, module = "scorethin._core")]
pub struct Quadratic(objective::Quadratic);

#[pymethods]
impl Quadratic {
    #[new]
    fn new(py: Python, value: f64, gradient: VectorIn, hessian: MatrixIn) -> PyResult<Self> {
        let quadratic = objective::Quadratic::new(value, to_vec(&gradient), to_mat(&hessian));
        quadratic.map(Self).map_err(|error| crate::runtime::raise(py, error))
    }

    fn evaluate<'py>(&self, py: Python<'py>, query: QueryIn) -> PyResult<EvaluationOut<'py>> {
        let query = query.into_owned();
        Ok(to_python(py, run(py, 1, |context| query.ask(&self.0, context))?))
    }
}

/// An objective written in Python.
#[derive(FromPyObject)]
pub struct Callback {
    evaluate: Py<PyAny>,
    dimension: usize,
    quadratic: bool,
    /// A Hessian on at most this many columns adds little to a pass.
    cheap_width: usize,
    /// Whether a pass reads all columns anyway.
    reads_all: bool,
}

impl Objective for Callback {
    fn dimension(&self) -> usize {
        self.dimension
    }

    fn evaluate(&self, query: Query, _: Context) -> core::Result<Evaluation> {
        Python::attach(|py| {
            let (gradient, hessian) = (from_positions(py, query.gradient), from_positions(py, query.hessian));
            let inverse = query.inverse.map(|inverse| from_mat(py, inverse));
            let fields = (PyArray1::from_slice(py, query.coef), gradient, hessian, query.exact, inverse);
            let answer = self.evaluate.bind(py).call1((fields,))?;
            let (value, gradient, hessian, exact, skew): (f64, VectorIn, MatrixIn, bool, VectorIn) =
                answer.extract()?;
            Ok(Evaluation {
                value,
                gradient: to_vec(&gradient),
                hessian: to_mat(&hessian),
                exact,
                log_determinant_gradient: to_vec(&skew),
            })
        })
        .map_err(external)
    }

    fn is_quadratic(&self) -> bool {
        self.quadratic
    }

    fn hessian_is_cheap(&self, columns: usize) -> bool {
        columns <= self.cheap_width
    }

    fn whole_gradient_is_cheap(&self, columns: usize) -> bool {
        self.reads_all || 4 * columns >= self.dimension
    }
}

/// Runs `body` on any kind of objective, without the GIL.
pub fn with_objective<R: Send>(
    objective: &Bound<PyAny>,
    body: impl FnOnce(&dyn Objective, Context) -> core::Result<R> + Send,
) -> PyResult<R> {
    let py = objective.py();
    if let Ok(rows) = objective.cast::<RowSum>() {
        return rows.get().run(py, |rows, context| body(&rows, context));
    }
    if let Ok(quadratic) = objective.cast::<Quadratic>() {
        let quadratic = &quadratic.get().0;
        return run(py, 1, |context| body(quadratic, context));
    }
    let callback: Callback = objective.extract()?;
    run(py, 1, |context| body(&callback, context))
}
