//! Objectives across the boundary: the core's seen from Python, and Python's seen from the core.

use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use scorethin_core::objective::{self, Evaluation, Objective, OwnedQuery, Query};
use scorethin_core::{self as core, Context};

use crate::arrays::*;
use crate::cox::CoxLoss;
use crate::multinomial::MultinomialLoss;
use crate::rows::RowSum;
use crate::runtime::{external, run};

/// The fields of a `Query`, in order.
#[derive(FromPyObject)]
pub struct QueryIn<'py>(VectorIn<'py>, IntegersIn<'py>, IntegersIn<'py>, bool, Option<MatrixIn<'py>>);

impl QueryIn<'_> {
    pub fn to_owned(&self) -> OwnedQuery {
        OwnedQuery {
            coef: to_vec(&self.0),
            gradient: to_positions(&self.1),
            hessian: to_positions(&self.2),
            exact: self.3,
            inverse: self.4.as_ref().map(to_mat),
        }
    }
}

pub fn query_to_python<'py>(py: Python<'py>, query: Query) -> PyResult<Bound<'py, PyTuple>> {
    let (gradient, hessian) = (from_positions(py, query.gradient), from_positions(py, query.hessian));
    let inverse = query.inverse.map(|inverse| from_mat(py, inverse));
    (PyArray1::from_slice(py, query.coef), gradient, hessian, query.exact, inverse).into_pyobject(py)
}

pub fn evaluation_from_python(answer: &Bound<PyAny>) -> PyResult<Evaluation> {
    let (value, gradient, hessian, exact, skew): (f64, VectorIn, MatrixIn, bool, VectorIn) =
        answer.extract()?;
    Ok(Evaluation {
        pearson: None,
        value,
        gradient: to_vec(&gradient),
        hessian: to_mat(&hessian),
        exact,
        log_determinant_gradient: to_vec(&skew),
    })
}

/// The fields of an `Evaluation`, in order.
pub type EvaluationOut<'py> = (f64, VectorOut<'py>, MatrixOut<'py>, bool, VectorOut<'py>);

pub fn to_python(py: Python, found: Evaluation) -> EvaluationOut {
    let (gradient, skew) =
        (PyArray1::from_vec(py, found.gradient), PyArray1::from_vec(py, found.log_determinant_gradient));
    (found.value, gradient, from_mat(py, &found.hessian), found.exact, skew)
}

pub fn evaluate<'py>(objective: &Bound<'py, PyAny>, query: QueryIn) -> PyResult<EvaluationOut<'py>> {
    let query = query.to_owned();
    let found = with_objective(objective, |objective, context| objective.evaluate(query.borrow(), context))?;
    Ok(to_python(objective.py(), found))
}

#[pyclass(frozen, module = "scorethin._core")]
pub struct Quadratic(pub objective::Quadratic);

#[pymethods]
impl Quadratic {
    #[new]
    fn new(py: Python, value: f64, gradient: VectorIn, hessian: MatrixIn) -> PyResult<Self> {
        let quadratic = objective::Quadratic::new(value, to_vec(&gradient), to_mat(&hessian));
        quadratic.map(Self).map_err(|error| crate::runtime::raise(py, error))
    }

    fn evaluate<'py>(slf: &Bound<'py, Self>, query: QueryIn) -> PyResult<EvaluationOut<'py>> {
        evaluate(slf, query)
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
            evaluation_from_python(&self.evaluate.bind(py).call1((query_to_python(py, query)?,))?)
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
        return RowSum::run_each(py, &[rows.get()], |rows, context| body(&rows[0], context));
    }
    if let Ok(loss) = objective.cast::<CoxLoss>() {
        return CoxLoss::run_each(py, &[loss.get()], |loss, context| body(&loss[0], context));
    }
    if let Ok(loss) = objective.cast::<MultinomialLoss>() {
        return loss.get().run(py, |loss, context| body(loss, context));
    }
    if let Ok(quadratic) = objective.cast::<Quadratic>() {
        let quadratic = &quadratic.get().0;
        return run(py, 1, |context| body(quadratic, context));
    }
    let callback: Callback = objective.extract()?;
    run(py, 1, |context| body(&callback, context))
}
