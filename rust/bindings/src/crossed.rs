//! The likelihood with crossed random effects.

use crate::columns::{Array, Design, Tree, share};
use crate::likelihood::{CumulativeLink, Likelihood};
use crate::runner::{guard, run};
use mixedord_crossed::Crossed;
use pyo3::prelude::*;
use std::sync::Arc;

/// Ordering the groups costs some hundreds of nanoseconds a row and level.
const ORDERING_WORK: usize = 100;

/// `rows` and `z` are already in the order of `tree`, and `codes` are put in it here.
#[pyfunction]
#[pyo3(signature = (rows, z, codes, dims, cholesky_entries, tree, threads=1))]
fn crossed<'py>(
    rows: &Bound<'py, CumulativeLink>,
    z: &Design,
    codes: Vec<Array<'py, u32>>,
    dims: Vec<usize>,
    cholesky_entries: Vec<(usize, usize)>,
    tree: Option<&Tree>,
    threads: usize,
) -> PyResult<Likelihood> {
    guard(|| {
        let py = rows.py();
        let rows = rows.get().0.clone();
        let z = z.0.clone();
        let codes = share(py, &codes, tree, threads)?;
        let codes: Vec<_> = codes.iter().map(|codes| &**codes).collect();
        let work = ORDERING_WORK * z.rows() * codes.len();
        let model = run(py, threads, work, |run| {
            Crossed::new(rows, z, &codes, &dims, cholesky_entries, run)
        })?;
        Ok(Likelihood(Arc::new(model)))
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(crossed, module)?)
}
