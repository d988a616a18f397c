//! A borrowed X, and what can be computed from it without a loss.

use std::sync::Arc;

use numpy::{PyArray1, PyArray2, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PySlice;
use scorethin_core::absorb::{Explained, Projection, Within};
use scorethin_core::kernels::Element;
use scorethin_core::matrix::{ColumnCopies, Dense, Matrix, Mixed, Separate, Sparse, SparseIndex};
use scorethin_core::{self as core, Context, Standardization, cluster, moments, products};

use crate::arrays::*;
use crate::runtime::run;

#[derive(FromPyObject)]
enum Storage {
    Dense64(Py<PyArray2<f64>>),
    Dense32(Py<PyArray2<f32>>),
    Sparse64(Compressed<f64, i32>),
    Sparse32(Compressed<f32, i32>),
    LongSparse64(Compressed<f64, i64>),
    LongSparse32(Compressed<f32, i64>),
    Mixed(MixedParts<i32>),
    LongMixed(MixedParts<i64>),
}

#[derive(FromPyObject)]
struct MixedParts<I: numpy::Element> {
    dense: Vec<Held>,
    at: Vec<usize>,
    sparse: Compressed<f64, I>,
}

/// The attributes of a SciPy CSR array.
#[derive(FromPyObject)]
struct Compressed<T: numpy::Element, I: numpy::Element> {
    data: Py<PyArray1<T>>,
    indices: Py<PyArray1<I>>,
    indptr: Py<PyArray1<I>>,
    shape: (usize, usize),
}

type Visit<'a> = &'a mut dyn FnMut(&dyn Matrix) -> PyResult<()>;

fn visit_dense<T: Element + numpy::Element>(
    py: Python,
    array: &Py<PyArray2<T>>,
    copies: &ColumnCopies,
    visit: Visit,
) -> PyResult<()> {
    let array = array.bind(py).try_readonly()?;
    visit(
        &Dense::new(array.as_array()).map_err(|error| crate::runtime::raise(py, error))?.with_copies(copies),
    )
}

fn in_quicker_order<T: Element + numpy::Element>(
    py: Python,
    array: Py<PyArray2<T>>,
) -> PyResult<Py<PyArray2<T>>> {
    let given = array.bind(py).try_readonly()?;
    if !Dense::new(given.as_array()).is_ok_and(|dense| dense.is_better_by_columns()) {
        return Ok(array);
    }
    // Each column starts a cache line, or every read would straddle two.
    let ((rows, width), line) = (given.as_array().dim(), 64 / size_of::<T>());
    let room = PyArray2::<T>::zeros(py, (rows.next_multiple_of(line) + line, width), true);
    let first = room.data().align_offset(64).min(line);
    let copy = room.get_item(PySlice::new(py, first as isize, (first + rows) as isize, 1))?;
    copy.set_item(py.Ellipsis(), &array)?;
    Ok(copy.extract()?)
}

impl<I: SparseIndex + numpy::Element> MixedParts<I> {
    fn visit(&self, py: Python, visit: Visit) -> PyResult<()> {
        let held =
            self.dense.iter().map(|column| column.bind(py).try_readonly()).collect::<Result<Vec<_>, _>>()?;
        let dense = held.iter().map(VectorIn::as_slice).collect::<Result<Vec<_>, _>>()?;
        self.sparse.borrow(py, |sparse| {
            let matrix =
                Separate::new(&dense, sparse.shape().0).and_then(|dense| Mixed::new(dense, &self.at, sparse));
            visit(&matrix.map_err(|error| crate::runtime::raise(py, error))?)
        })
    }
}

impl<T: Element + numpy::Element, I: SparseIndex + numpy::Element> Compressed<T, I> {
    fn visit(&self, py: Python, copies: &ColumnCopies, visit: Visit) -> PyResult<()> {
        self.borrow(py, |matrix| visit(&matrix.with_copies(copies)))
    }

    fn borrow(&self, py: Python, visit: impl FnOnce(Sparse<T, I>) -> PyResult<()>) -> PyResult<()> {
        let values = self.data.bind(py).try_readonly()?;
        let (columns, starts) = (self.indices.bind(py).try_readonly()?, self.indptr.bind(py).try_readonly()?);
        let matrix = Sparse::new(values.as_slice()?, columns.as_slice()?, starts.as_slice()?, self.shape.1);
        visit(matrix.map_err(|error| crate::runtime::raise(py, error))?)
    }
}

impl Storage {
    fn visit(&self, py: Python, copies: &ColumnCopies, visit: Visit) -> PyResult<()> {
        match self {
            Self::Dense64(array) => visit_dense(py, array, copies, visit),
            Self::Dense32(array) => visit_dense(py, array, copies, visit),
            Self::Sparse64(parts) => parts.visit(py, copies, visit),
            Self::Sparse32(parts) => parts.visit(py, copies, visit),
            Self::LongSparse64(parts) => parts.visit(py, copies, visit),
            Self::LongSparse32(parts) => parts.visit(py, copies, visit),
            Self::Mixed(parts) => parts.visit(py, visit),
            Self::LongMixed(parts) => parts.visit(py, visit),
        }
    }
}

#[pyclass(frozen, module = "scorethin._core")]
pub struct Design {
    storage: Arc<Storage>,
    copies: ColumnCopies,
    standardization: Standardization,
    /// Subtracted from X as it is read.
    explained: Option<Arc<Explained>>,
    pub rows: usize,
    threads: usize,
}

impl Design {
    /// Whether both are the same X, standardised in the same way.
    pub fn is_same(&self, other: &Self) -> bool {
        let explained = |design: &Self| design.explained.as_ref().map(Arc::as_ptr);
        std::ptr::eq(self, other)
            || Arc::ptr_eq(&self.storage, &other.storage)
                && explained(self) == explained(other)
                && self.standardization == other.standardization
    }

    /// Runs `body` on the borrowed matrix, without the GIL.
    pub fn run<R: Send>(
        &self,
        py: Python,
        body: impl FnOnce(core::Design, Context) -> core::Result<R> + Send,
    ) -> PyResult<R> {
        let (mut body, mut result) = (Some(body), None);
        self.storage.visit(py, &self.copies, &mut |matrix| {
            let body = body.take().expect("storage is visited once");
            result = Some(run(py, self.threads, |context| {
                let within = self.explained.as_deref().map(|explained| Within { matrix, explained });
                let matrix = within.as_ref().map_or(matrix, |within| within as &dyn Matrix);
                body(core::Design::new(matrix, &self.standardization)?, context)
            })?);
            Ok(())
        })?;
        Ok(result.expect("storage is visited once"))
    }

    /// X less what the effects explain of the columns `index`, on the same scale.
    pub fn within(&self, py: Python, projection: &Projection, index: &[usize]) -> PyResult<Self> {
        let shift = self.explained.as_ref().map_or(&self.standardization.shift, |known| &known.shift).clone();
        let scale = self.standardization.scale.clone();
        let standardization = Standardization { scale, ..Standardization::identity(shift.len()) };
        let (storage, copies) = (Arc::clone(&self.storage), ColumnCopies::default());
        let plain = Self { storage, copies, standardization, explained: None, ..*self };
        let explained = plain
            .run(py, |design, context| Explained::new(design.matrix, shift, index, projection, context))?;
        Ok(Self { explained: Some(Arc::new(explained)), ..plain })
    }
}

#[pymethods]
impl Design {
    #[new]
    fn new(py: Python, matrix: Storage, threads: usize) -> PyResult<Self> {
        let matrix = match matrix {
            Storage::Dense64(array) => Storage::Dense64(in_quicker_order(py, array)?),
            Storage::Dense32(array) => Storage::Dense32(in_quicker_order(py, array)?),
            other => other,
        };
        let (mut shape, copies) = ((0, 0), ColumnCopies::default());
        matrix.visit(py, &copies, &mut |matrix| {
            shape = matrix.shape();
            Ok(())
        })?;
        Ok(Self {
            storage: Arc::new(matrix),
            copies,
            standardization: Standardization::identity(shape.1),
            explained: None,
            rows: shape.0,
            threads,
        })
    }

    #[getter]
    fn threads(&self) -> usize {
        self.threads
    }

    fn standardized(&self, shift: VectorIn, center: VectorIn, scale: VectorIn) -> Self {
        let standardization =
            Standardization { shift: to_vec(&shift), center: to_vec(&center), scale: to_vec(&scale) };
        let (storage, explained) = (Arc::clone(&self.storage), self.explained.clone());
        Self { storage, copies: ColumnCopies::default(), standardization, explained, ..*self }
    }

    fn moments<'py>(
        &self,
        py: Python<'py>,
        weights: Option<VectorIn>,
        target: VectorIn,
    ) -> PyResult<([VectorOut<'py>; 5], Bound<'py, PyArray1<bool>>)> {
        let (weights, target) = (slice(&weights)?, target.as_slice()?);
        let found =
            self.run(py, |design, context| moments::moments(design.matrix, weights, target, context))?;
        let vectors = [found.mean, found.variance, found.covariance, found.lowest, found.highest];
        Ok((vectors.map(|vector| PyArray1::from_vec(py, vector)), PyArray1::from_vec(py, found.has_gaps)))
    }

    fn predict<'py>(
        &self,
        py: Python<'py>,
        coef: VectorIn,
        offset: Option<VectorIn>,
    ) -> PyResult<VectorOut<'py>> {
        Ok(self.predict_each(py, vec![coef], offset)?.remove(0))
    }

    fn predict_each<'py>(
        &self,
        py: Python<'py>,
        coefs: Vec<VectorIn>,
        offset: Option<VectorIn>,
    ) -> PyResult<Vec<VectorOut<'py>>> {
        let (coefs, offset) = (coefs.iter().map(to_vec).collect::<Vec<_>>(), slice(&offset)?);
        let etas: Vec<VectorOut> = coefs.iter().map(|_| PyArray1::zeros(py, self.rows, false)).collect();
        let mut writers: Vec<_> = etas.iter().map(|eta| eta.readwrite()).collect();
        let outputs =
            writers.iter_mut().map(|writer| writer.as_slice_mut()).collect::<Result<Vec<_>, _>>()?;
        self.run(py, |design, context| {
            let each = coefs
                .iter()
                .zip(outputs)
                .map(|(coef, out)| products::Prediction::new(design, coef, offset, out));
            products::predict(design, &each.collect::<core::Result<Vec<_>>>()?, context)
        })?;
        Ok(etas)
    }

    fn cross_each<'py>(&self, py: Python<'py>, vectors: Vec<VectorIn>) -> PyResult<Vec<VectorOut<'py>>> {
        let vectors = vectors.iter().map(VectorIn::as_slice).collect::<Result<Vec<_>, _>>()?;
        let sums = self.run(py, |design, context| products::cross(design, &vectors, context))?;
        Ok(sums.into_iter().map(|sums| PyArray1::from_vec(py, sums)).collect())
    }

    fn grams<'py>(
        &self,
        py: Python<'py>,
        weights: Option<VectorIn>,
        sets: Vec<IntegersIn>,
    ) -> PyResult<Vec<MatrixOut<'py>>> {
        let (weights, sets) = (slice(&weights)?, sets.iter().map(to_positions).collect::<Vec<_>>());
        let grams = self.run(py, |design, context| products::grams(design, weights, &sets, context))?;
        Ok(grams.iter().map(|gram| from_mat(py, gram)).collect())
    }

    fn columns<'py>(&self, py: Python<'py>, positions: IntegersIn) -> PyResult<MatrixOut<'py>> {
        let positions = to_positions(&positions);
        Ok(from_mat(py, &self.run(py, |design, _| products::columns(design, &positions))?))
    }
}

#[pyclass(frozen, module = "scorethin._core")]
pub struct Clusters(pub cluster::Clusters);

#[pymethods]
impl Clusters {
    #[new]
    fn new(py: Python, codes: IntegersIn, count: usize) -> PyResult<Self> {
        let codes = codes.as_slice()?;
        run(py, 1, |_| cluster::Clusters::new(codes, count)).map(Self)
    }

    fn totals<'py>(
        &self,
        py: Python<'py>,
        design: &Design,
        positions: IntegersIn,
        vector: VectorIn,
    ) -> PyResult<MatrixOut<'py>> {
        let (positions, vector) = (to_positions(&positions), vector.as_slice()?);
        Ok(from_mat(
            py,
            &design.run(py, |design, context| self.0.totals(design, &positions, vector, context))?,
        ))
    }

    fn influences<'py>(
        &self,
        py: Python<'py>,
        design: &Design,
        positions: IntegersIn,
        root: MatrixIn,
        derivatives: (VectorIn, VectorIn),
        power: f64,
    ) -> PyResult<MatrixOut<'py>> {
        let (positions, root) = (&to_positions(&positions), &to_mat(&root));
        let (score, curvature) = (derivatives.0.as_slice()?, derivatives.1.as_slice()?);
        let found = design.run(py, |design, context| {
            self.0.influences(
                cluster::ClusterFit {
                    design,
                    positions,
                    root,
                    scores: cluster::Scores::Rows(score),
                    curvature,
                    centres: None,
                },
                power,
                context,
            )
        })?;
        Ok(from_mat(py, &found))
    }
}
