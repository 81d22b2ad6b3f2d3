//! The distribution functions and quadrature rules, so that they can be checked from Python.

use crate::runner::raise;
use mixedord_core::lanes;
use mixedord_core::link::AnyLink;
use mixedord_core::quadrature::Rule;
use mixedord_core::require;
use pyo3::prelude::*;

/// The instruction set in use, and all that this machine runs.
#[pyfunction]
pub fn simd() -> (&'static str, Vec<&'static str>) {
    (lanes::chosen().0, lanes::levels().into_iter().map(|(name, _)| name).collect())
}

/// `F(lower)`, `1 - F(upper)`, the probability between, and its logarithm.
#[pyfunction]
pub fn distribution(link: &str, lower: f64, upper: f64) -> PyResult<[f64; 4]> {
    require(lower < upper, "The lower bound must be below the upper.").map_err(raise)?;
    Ok(AnyLink::named(link).map_err(raise)?.describe(lower, upper))
}

/// Nodes and log weights: Gauss-Hermite, or generalized Gauss-Laguerre if `alpha` is given.
#[pyfunction]
#[pyo3(signature = (points, alpha=None))]
pub fn quadrature(points: usize, alpha: Option<f64>) -> PyResult<(Vec<f64>, Vec<f64>)> {
    Rule::check(points).map_err(raise)?;
    require(alpha.is_none_or(|alpha| alpha > -1.0), "alpha must exceed -1.").map_err(raise)?;
    let rule = alpha.map_or_else(|| Rule::hermite(points), |alpha| Rule::laguerre(points, alpha));
    Ok((rule.nodes, rule.ln_weights))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(simd, module)?)?;
    module.add_function(wrap_pyfunction!(distribution, module)?)?;
    module.add_function(wrap_pyfunction!(quadrature, module)?)
}
