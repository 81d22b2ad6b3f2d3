//! The distribution functions and quadrature rules, so that they can be checked from Python.

use crate::records::{Object, Record};
use crate::runner::{guard, raise, run};
use mixedord_core::lanes;
use mixedord_core::link::{AnyLink, OPEN};
use mixedord_core::quadrature::Rule;
use mixedord_core::require;
use pyo3::prelude::*;

static INSTRUCTION_SETS: Record = Record::new("InstructionSets", "chosen available");
static PROBABILITIES: Record = Record::new("IntervalProbabilities", "below above inside ln_inside");
static RULE: Record = Record::new("QuadratureRule", "nodes ln_weights");

/// The instruction set in use, and all that this machine runs.
#[pyfunction]
pub fn simd(py: Python<'_>) -> PyResult<Object<'_>> {
    guard(|| {
        let available: Vec<_> = lanes::levels().into_iter().map(|(name, _)| name).collect();
        INSTRUCTION_SETS.of(py, (lanes::chosen().0, available))
    })
}

/// `F(lower)`, `1 - F(upper)`, the probability between, and its logarithm.
#[pyfunction]
pub fn distribution<'py>(
    py: Python<'py>,
    link: &str,
    lower: f64,
    upper: f64,
) -> PyResult<Object<'py>> {
    guard(|| {
        require(lower < upper, "The lower bound must be below the upper.").map_err(raise)?;
        let link = AnyLink::named(link).map_err(raise)?;
        let [below, above, inside, ln_inside] = link.describe(lower, upper);
        PROBABILITIES.of(py, (below, above, inside, ln_inside))
    })
}

/// Nodes and log weights: Gauss-Hermite, or generalized Gauss-Laguerre if `alpha` is given.
#[pyfunction]
#[pyo3(signature = (points, alpha=None))]
pub fn quadrature(py: Python<'_>, points: usize, alpha: Option<f64>) -> PyResult<Object<'_>> {
    guard(|| {
        Rule::check(points).map_err(raise)?;
        require(alpha.is_none_or(|alpha| alpha > -1.0), "alpha must exceed -1.").map_err(raise)?;
        let rule =
            alpha.map_or_else(|| Rule::hermite(points), |alpha| Rule::laguerre(points, alpha));
        RULE.of(py, (rule.nodes, rule.ln_weights))
    })
}

/// Panic on purpose, so that tests can see what is raised: at once, or in a pass of so much `work`.
#[pyfunction]
#[pyo3(signature = (work=None))]
fn _panic(py: Python<'_>, work: Option<usize>) -> PyResult<Vec<()>> {
    guard(|| {
        let Some(work) = work else { panic!("on purpose") };
        run(py, 2, work, |run| run.map(vec![0, 1], |task| panic!("on purpose, in task {task}")))
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("OPEN", OPEN)?;
    module.add("LINKS", Vec::from_iter(AnyLink::ALL.iter().map(|(name, _)| *name)))?;
    INSTRUCTION_SETS.register(module)?;
    PROBABILITIES.register(module)?;
    RULE.register(module)?;
    module.add_function(wrap_pyfunction!(_panic, module)?)?;
    module.add_function(wrap_pyfunction!(simd, module)?)?;
    module.add_function(wrap_pyfunction!(distribution, module)?)?;
    module.add_function(wrap_pyfunction!(quadrature, module)?)
}
