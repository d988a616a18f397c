//! All that a solver sees of the data.

use faer::Mat;

use crate::error::{check_length, check_positions};
use crate::kernels::{add_scaled, dot};
use crate::linalg::{multiply, submatrix};
use crate::{Context, Result};

/// What to compute, in one pass, at the coefficients `coef`.
#[derive(Clone, Copy)]
pub struct Query<'a> {
    pub coef: &'a [f64],
    pub gradient: &'a [usize],
    pub hessian: &'a [usize],
    /// Whether the Hessian must be exact. Otherwise a subsample or another approximation will do.
    pub exact: bool,
    /// An inverse Hessian on the positions `hessian`, for [`Evaluation::log_determinant_gradient`].
    pub inverse: Option<&'a Mat<f64>>,
}

impl<'a> Query<'a> {
    pub fn value(coef: &'a [f64]) -> Self {
        Self { coef, gradient: &[], hessian: &[], exact: false, inverse: None }
    }

    /// The gradient and the exact Hessian on the same positions.
    pub fn exact(coef: &'a [f64], positions: &'a [usize]) -> Self {
        Self { coef, gradient: positions, hessian: positions, exact: true, inverse: None }
    }
}

/// A query that owns its parts, and so can wait for its answer.
pub struct OwnedQuery {
    pub coef: Vec<f64>,
    pub gradient: Vec<usize>,
    pub hessian: Vec<usize>,
    pub exact: bool,
    pub inverse: Option<Mat<f64>>,
}

impl OwnedQuery {
    pub fn borrow(&self) -> Query<'_> {
        let Self { coef, gradient, hessian, exact, inverse } = self;
        Query { coef, gradient, hessian, exact: *exact, inverse: inverse.as_ref() }
    }
}

impl From<Query<'_>> for OwnedQuery {
    fn from(Query { coef, gradient, hessian, exact, inverse }: Query) -> Self {
        let (gradient, hessian) = (gradient.to_vec(), hessian.to_vec());
        Self { coef: coef.to_vec(), gradient, hessian, exact, inverse: inverse.cloned() }
    }
}

/// The mean loss and its derivatives. Value and gradient are always exact.
pub struct Evaluation {
    pub value: f64,
    /// The mean of the squared Pearson residuals, for counts on many rows.
    pub pearson: Option<f64>,
    pub gradient: Vec<f64>,
    pub hessian: Mat<f64>,
    pub exact: bool,
    /// The gradient of `ln det H`, if the query gave the inverse of `H`; otherwise empty.
    pub log_determinant_gradient: Vec<f64>,
}

impl Evaluation {
    pub fn of_value(value: f64) -> Self {
        Self {
            value,
            pearson: None,
            gradient: Vec::new(),
            hessian: Mat::new(),
            exact: true,
            log_determinant_gradient: Vec::new(),
        }
    }
}

/// A smooth convex mean loss.
pub trait Objective: Sync {
    fn dimension(&self) -> usize;

    fn evaluate(&self, query: Query, context: Context) -> Result<Evaluation>;

    /// Whether the Hessian is the same everywhere.
    fn is_quadratic(&self) -> bool;

    /// Whether a Hessian on this many columns adds little to the cost of a pass.
    fn hessian_is_cheap(&self, columns: usize) -> bool;

    /// Whether an exact Hessian on this many columns costs no more than about one pass.
    fn hessian_is_modest(&self, _columns: usize) -> bool {
        false
    }

    /// Whether even an approximate Hessian on this many columns costs more than a pass.
    fn hessian_is_dear(&self, _columns: usize) -> bool {
        false
    }

    /// Whether the whole gradient costs little more than that on this many columns.
    fn whole_gradient_is_cheap(&self, columns: usize) -> bool;
}

/// Answers queries to several objectives, each known by its index, in one pass.
pub type Together<'a> = &'a dyn Fn(&[(usize, Query)], Context) -> Result<Vec<Evaluation>>;

/// Several objectives, and how they are evaluated.
#[derive(Clone, Copy)]
pub struct Objectives<'a> {
    pub members: &'a [&'a dyn Objective],
    /// `None` if they have nothing to share, so that threads share out the members instead.
    pub together: Option<Together<'a>>,
}

impl Objectives<'_> {
    pub fn evaluate_each(&self, asked: &[(usize, Query)], context: Context) -> Result<Vec<Evaluation>> {
        let (members, alone) = (self.members, Context { threads: 1, ..context });
        let found = match self.together {
            Some(together) => together(asked, context)?,
            None => context.map(asked.to_vec(), |(k, query)| members[k].evaluate(query, alone))?,
        };
        check_length("the list of answers", found.len(), asked.len())?;
        Ok(found)
    }
}

/// A quadratic, known by its value and derivatives at zero. Evaluating it reads no data.
pub struct Quadratic {
    value: f64,
    gradient: Vec<f64>,
    hessian: Mat<f64>,
}

impl Quadratic {
    pub fn new(value: f64, gradient: Vec<f64>, hessian: Mat<f64>) -> Result<Self> {
        check_length("a row of the Hessian", hessian.ncols(), gradient.len())?;
        check_length("a column of the Hessian", hessian.nrows(), gradient.len())?;
        Ok(Self { value, gradient, hessian })
    }
}

impl Objective for Quadratic {
    fn dimension(&self) -> usize {
        self.gradient.len()
    }

    fn evaluate(&self, query: Query, _: Context) -> Result<Evaluation> {
        check_length("the coefficient vector", query.coef.len(), self.dimension())?;
        check_positions(query.gradient, self.dimension())?;
        check_positions(query.hessian, self.dimension())?;
        let mut gradient = multiply(&self.hessian, query.coef);
        let value = self.value + dot(&self.gradient, query.coef) + 0.5 * dot(&gradient, query.coef);
        add_scaled(&mut gradient, 1.0, &self.gradient);
        Ok(Evaluation {
            value,
            pearson: None,
            gradient: query.gradient.iter().map(|&j| gradient[j]).collect(),
            hessian: submatrix(&self.hessian, query.hessian),
            exact: true,
            log_determinant_gradient: vec![0.0; query.inverse.map_or(0, Mat::ncols)],
        })
    }

    fn is_quadratic(&self) -> bool {
        true
    }

    fn hessian_is_cheap(&self, _: usize) -> bool {
        true
    }

    fn whole_gradient_is_cheap(&self, _: usize) -> bool {
        true
    }
}
