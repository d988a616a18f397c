//! The solvers, and the state that warm-starts them.

use numpy::PyArray1;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use scorethin_core::Error;
use scorethin_core::error::check_length;
use scorethin_core::linalg;
use scorethin_core::penalty::{Group, Penalty};
use scorethin_core::solver::{self, FirthProblem, Problem, Request, Settings, Solution};

use crate::arrays::*;
use crate::batch::for_each;
use crate::objective::{evaluation_from_python, with_objective};
use crate::runtime::{raise, run};

#[pyclass(frozen, module = "scorethin._core")]
pub struct Point(solver::Point);

#[pymethods]
impl Point {
    #[new]
    #[pyo3(signature = (coef, gradient=None))]
    fn new(py: Python, coef: VectorIn, gradient: Option<VectorIn>) -> PyResult<Self> {
        let mut point = solver::Point::new(to_vec(&coef));
        if let Some(gradient) = gradient {
            point.gradient = to_vec(&gradient);
            check_length("the gradient", point.gradient.len(), point.coef.len())
                .map_err(|error| raise(py, error))?;
        }
        Ok(Self(point))
    }

    #[getter]
    fn coef<'py>(&self, py: Python<'py>) -> VectorOut<'py> {
        PyArray1::from_slice(py, &self.0.coef)
    }

    #[getter]
    fn value(&self) -> f64 {
        self.0.value
    }

    #[getter]
    fn pearson(&self) -> Option<f64> {
        self.0.pearson
    }

    #[getter]
    fn error(&self) -> f64 {
        self.0.error
    }

    #[getter]
    fn gradient<'py>(&self, py: Python<'py>) -> VectorOut<'py> {
        PyArray1::from_slice(py, &self.0.gradient)
    }

    fn hessian<'py>(&self, py: Python<'py>, positions: IntegersIn) -> Option<(MatrixOut<'py>, bool, f64)> {
        let positions = to_positions(&positions);
        let known = self.0.curvature.as_ref().filter(|known| known.covers(&positions))?;
        Some((from_mat(py, &known.restrict(&positions)), known.exact, known.distance(&self.0.coef)))
    }

    fn has_full_rank(&self, py: Python, threads: usize) -> PyResult<Option<bool>> {
        run(py, 1, |_| Ok(self.0.curvature.as_ref().map(|known| known.has_full_rank(threads))))
    }

    fn moved_to(&self, coef: VectorIn) -> Self {
        Self(self.0.moved_to(to_vec(&coef)))
    }

    fn evaluated(
        &self,
        objective: &Bound<PyAny>,
        gradient: IntegersIn,
        hessian: IntegersIn,
        exact: bool,
    ) -> PyResult<Self> {
        let (gradient, hessian, mut point) =
            (&to_positions(&gradient), &to_positions(&hessian), self.0.clone());
        let request = Request { gradient, hessian, exact, inverse: None };
        with_objective(objective, |objective, context| point.evaluate(objective, request, context))?;
        Ok(Self(point))
    }

    /// As `evaluated`, with an answer that is already at hand.
    fn knowing(&self, gradient: IntegersIn, hessian: IntegersIn, answer: &Bound<PyAny>) -> PyResult<Self> {
        let (gradient, hessian, mut point) =
            (&to_positions(&gradient), &to_positions(&hessian), self.0.clone());
        let found = evaluation_from_python(answer)?;
        run(answer.py(), 1, |_| point.learn(Request { gradient, hessian, ..Request::default() }, found))?;
        Ok(Self(point))
    }
}

#[pyclass(frozen, module = "scorethin._core")]
pub struct Groups(Vec<Group>);

#[pymethods]
impl Groups {
    #[new]
    fn new(py: Python, groups: Vec<(IntegersIn, MatrixIn)>) -> PyResult<Self> {
        let parts: Vec<_> =
            groups.iter().map(|(members, metric)| (to_positions(members), to_mat(metric))).collect();
        run(py, 1, |_| parts.into_iter().map(|(members, metric)| Group::new(members, metric)).collect())
            .map(Self)
    }
}

/// A copy of the penalty's vectors, to use without the GIL.
struct PenaltyParts<'a>([Vec<f64>; 3], &'a [Group]);

impl<'a> PenaltyParts<'a> {
    fn new(vectors: &[VectorIn; 3], groups: Option<&'a Groups>) -> Self {
        Self(vectors.each_ref().map(to_vec), groups.map_or(&[], |groups| &groups.0))
    }

    fn penalty(&self) -> scorethin_core::Result<Penalty<'_>> {
        let Self([l1, ridge, linear], groups) = self;
        Penalty::new(l1, ridge, linear, groups)
    }
}

#[derive(FromPyObject, Clone, Copy)]
pub struct SettingsIn {
    tolerance: f64,
    scale: f64,
    reach: f64,
    wants_hessian: bool,
    max_iterations: usize,
    max_columns: usize,
}

impl From<SettingsIn> for Settings {
    fn from(
        SettingsIn { tolerance, scale, reach, wants_hessian, max_iterations, max_columns }: SettingsIn,
    ) -> Self {
        Self { tolerance, scale, reach, wants_hessian, max_iterations, max_columns }
    }
}

type SolutionOut<'py> = (VectorOut<'py>, Point, usize);

fn to_python(py: Python, solution: Solution) -> SolutionOut {
    (PyArray1::from_vec(py, solution.coef), Point(solution.point), solution.evaluations)
}

#[pyfunction]
pub fn minimize<'py>(
    objective: &Bound<'py, PyAny>,
    penalty: [VectorIn; 3],
    groups: Option<&Groups>,
    start: &Point,
    settings: SettingsIn,
) -> PyResult<SolutionOut<'py>> {
    let parts = PenaltyParts::new(&penalty, groups);
    let solution = with_objective(objective, |objective, context| {
        solver::minimize(objective, &parts.penalty()?, &start.0, settings.into(), context)
    })?;
    Ok(to_python(objective.py(), solution))
}

/// Each solution as `minimize` gives it, or its error.
fn outcomes_to_python(py: Python, outcomes: Vec<PyResult<Solution>>) -> PyResult<Vec<Py<PyAny>>> {
    let each = outcomes.into_iter().map(|outcome| match outcome {
        Ok(solution) => to_python(py, solution).into_py_any(py),
        Err(error) => Ok(error.into_value(py).into_any()),
    });
    each.collect()
}

#[pyfunction]
#[pyo3(signature = (objectives, penalties, groups, starts, settings, threads=1))]
pub fn minimize_each(
    objectives: &Bound<PyAny>,
    penalties: Vec<[VectorIn; 3]>,
    groups: Vec<Option<PyRef<Groups>>>,
    starts: Vec<PyRef<Point>>,
    settings: Vec<SettingsIn>,
    threads: usize,
) -> PyResult<Vec<Py<PyAny>>> {
    let py = objectives.py();
    for length in [groups.len(), starts.len(), settings.len()] {
        check_length("a list of arguments", length, penalties.len()).map_err(|error| raise(py, error))?;
    }
    let parts: Vec<_> = penalties
        .iter()
        .zip(&groups)
        .map(|(penalty, groups)| PenaltyParts::new(penalty, groups.as_deref()))
        .collect();
    let penalties: Vec<_> = parts
        .iter()
        .map(PenaltyParts::penalty)
        .collect::<Result<_, _>>()
        .map_err(|error| raise(py, error))?;
    let problems: Vec<_> = (0..penalties.len())
        .map(|k| Problem { penalty: &penalties[k], start: &starts[k].0, settings: settings[k].into() })
        .collect();
    let outcomes = for_each(objectives, problems.len(), threads, &|indices, set, context| {
        solver::minimize_each(set, &indices.iter().map(|&k| problems[k]).collect::<Vec<_>>(), context)
    })?;
    outcomes_to_python(py, outcomes)
}

/// The solutions one after another. With `may_stop`, they end where the objective has no minimum.
#[pyfunction]
pub fn path<'py>(
    objective: &Bound<'py, PyAny>,
    penalty: [VectorIn; 3],
    groups: Option<&Groups>,
    start: &Point,
    settings: SettingsIn,
    lams: VectorIn,
    may_stop: bool,
) -> PyResult<VectorOut<'py>> {
    let (parts, lams) = (PenaltyParts::new(&penalty, groups), to_vec(&lams));
    let solved = with_objective(objective, |objective, context| {
        let (penalty, mut solved) = (parts.penalty()?, Vec::new());
        let keep = |coef: &[f64]| solved.extend_from_slice(coef);
        match solver::path(objective, &penalty, &lams, &start.0, settings.into(), context, keep) {
            Err(Error::Unbounded { .. }) if may_stop && !solved.is_empty() => Ok(solved),
            outcome => outcome.map(|()| solved),
        }
    })?;
    Ok(PyArray1::from_vec(objective.py(), solved))
}

#[pyfunction]
pub fn firth<'py>(
    objective: &Bound<'py, PyAny>,
    positions: IntegersIn,
    strength: f64,
    near: &Point,
    null: &Point,
    settings: SettingsIn,
) -> PyResult<SolutionOut<'py>> {
    let positions = to_positions(&positions);
    let problem = FirthProblem {
        positions: &positions,
        strength,
        near: &near.0,
        null: &null.0.coef,
        settings: settings.into(),
    };
    let solution =
        with_objective(objective, |objective, context| solver::firth(objective, problem, context))?;
    Ok(to_python(objective.py(), solution))
}

/// The arguments of `firth` after the objective.
type FirthIn<'py> = (IntegersIn<'py>, f64, PyRef<'py, Point>, PyRef<'py, Point>, SettingsIn);

#[pyfunction]
pub fn firth_each(objectives: &Bound<PyAny>, problems: Vec<FirthIn>) -> PyResult<Vec<Py<PyAny>>> {
    let positions: Vec<_> = problems.iter().map(|problem| to_positions(&problem.0)).collect();
    let problems = problems.iter().zip(&positions).map(|((_, strength, near, null, settings), positions)| {
        FirthProblem {
            positions,
            strength: *strength,
            near: &near.0,
            null: &null.0.coef,
            settings: (*settings).into(),
        }
    });
    let problems: Vec<_> = problems.collect();
    let outcomes = for_each(objectives, problems.len(), 1, &|indices, set, context| {
        solver::firth_each(set, &indices.iter().map(|&k| problems[k]).collect::<Vec<_>>(), context)
    })?;
    outcomes_to_python(objectives.py(), outcomes)
}

#[pyfunction]
pub fn pulls<'py>(
    py: Python<'py>,
    penalty: [VectorIn; 3],
    groups: Option<&Groups>,
    point: &Point,
) -> PyResult<VectorOut<'py>> {
    let parts = PenaltyParts::new(&penalty, groups);
    let pulls = run(py, 1, |_| Ok(parts.penalty()?.pulls(&point.0.gradient, &point.0.coef)))?;
    Ok(PyArray1::from_vec(py, pulls))
}

#[pyfunction]
pub fn aliased(py: Python, gram: MatrixIn) -> PyResult<Vec<usize>> {
    let gram = to_mat(&gram);
    run(py, 1, |_| Ok(linalg::aliased(&gram)))
}

#[pyfunction]
pub fn invert<'py>(py: Python<'py>, hessian: MatrixIn, positions: IntegersIn) -> PyResult<MatrixOut<'py>> {
    let (hessian, positions) = (to_mat(&hessian), to_positions(&positions));
    Ok(from_mat(py, &run(py, 1, |_| linalg::invert(&hessian, &positions))?))
}
