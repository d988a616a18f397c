//! Python's view of the core: arrays are borrowed, the GIL is released, and errors are mapped.

mod absorb;
mod arrays;
mod batch;
mod cox;
mod design;
mod multinomial;
mod noise;
mod objective;
mod rows;
mod runtime;
mod solver;

#[pyo3::pymodule]
mod _core {
    #[pymodule_export]
    use crate::absorb::{Effects, Projection};
    #[pymodule_export]
    use crate::batch::evaluate_each;
    #[pymodule_export]
    use crate::cox::{CoxFit, CoxLoss, RiskSets};
    #[pymodule_export]
    use crate::design::{Clusters, Design};
    #[pymodule_export]
    use crate::multinomial::MultinomialLoss;
    #[pymodule_export]
    use crate::noise::{draw_noise, fill_normals};
    #[pymodule_export]
    use crate::objective::Quadratic;
    #[pymodule_export]
    use crate::rows::{RowSum, meats, residuals_each};
    #[pymodule_export]
    use crate::solver::{
        Groups, Point, aliased, firth, firth_each, invert, minimize, minimize_each, path, pulls,
    };

    #[pymodule_init]
    fn init(_: &pyo3::Bound<pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        crate::runtime::keep_freed_vectors();
        Ok(())
    }

    #[pymodule_export]
    const STEADY_CURVATURE: f64 = scorethin_core::solver::STEADY_CURVATURE;
    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
