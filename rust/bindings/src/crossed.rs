//! The likelihood with crossed random effects.

use crate::columns::{Array, Design, Tree, share, slice};
use crate::likelihood::{CumulativeLink, Likelihood};
use crate::runner::{guard, run};
use mixedord_core::Error;
use mixedord_crossed::{Crossed, Iterative};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use std::sync::Arc;

/// Ordering the groups costs some hundreds of nanoseconds a row and level.
const ORDERING_WORK: usize = 100;

/// `rows` and `z` are already in the order of `tree`, and `codes` are put in it here. None if
/// the exact factor would not fit in memory.
#[pyfunction]
#[allow(clippy::too_many_arguments)]
#[pyo3(signature = (rows, z, codes, dims, cholesky_entries, tree, threads=1, correction_points=None))]
fn crossed<'py>(
    rows: &Bound<'py, CumulativeLink>,
    z: &Design,
    codes: Vec<Array<'py, u32>>,
    dims: Vec<usize>,
    cholesky_entries: Vec<(usize, usize)>,
    tree: Option<&Tree>,
    threads: usize,
    correction_points: Option<Vec<usize>>,
) -> PyResult<Option<Likelihood>> {
    guard(|| {
        let py = rows.py();
        let rows = rows.get().0.clone();
        let z = z.0.clone();
        let codes = share(py, &codes, tree, threads)?;
        let codes: Vec<_> = codes.iter().map(|codes| &**codes).collect();
        let work = ORDERING_WORK * z.rows() * codes.len();
        let model = run(py, threads, work, |run| {
            let model = match Crossed::new(rows, z, &codes, &dims, cholesky_entries, run) {
                Err(Error::TooLarge) => return Ok(None),
                built => built?,
            };
            match &correction_points {
                Some(points) => model.corrected(points).map(Some),
                None => Ok(Some(model)),
            }
        })?;
        Ok(model.map(|model| Likelihood(Arc::new(model))))
    })
}

/// The same likelihood with no factor, and with `probes` random probes of its log determinant.
#[pyfunction]
#[allow(clippy::too_many_arguments)]
fn crossed_iterative<'py>(
    rows: &Bound<'py, CumulativeLink>,
    z: &Design,
    codes: Vec<Array<'py, u32>>,
    dims: Vec<usize>,
    cholesky_entries: Vec<(usize, usize)>,
    tree: Option<&Tree>,
    threads: usize,
    probes: usize,
) -> PyResult<Likelihood> {
    guard(|| {
        let py = rows.py();
        let rows = rows.get().0.clone();
        let z = z.0.clone();
        let codes = share(py, &codes, tree, threads)?;
        let model = run(py, threads, z.rows() * codes.len(), |run| {
            Iterative::new(rows, z, codes, &dims, cholesky_entries, probes, run)
        })?;
        Ok(Likelihood(Arc::new(model)))
    })
}

/// About the cube of the number of effects that the exact factor would tie together.
#[pyfunction]
fn dense_work(py: Python, codes: Vec<Array<u32>>, dims: Vec<usize>) -> PyResult<f64> {
    guard(|| {
        let codes = codes.iter().map(slice).collect::<PyResult<Vec<_>>>()?;
        let work = codes.iter().map(|codes| codes.len()).sum();
        run(py, 1, work, |run| mixedord_crossed::dense_work(&codes, &dims, run))
    })
}

/// For each group of the first level, its block among those that share no group.
#[pyfunction]
fn independent_blocks<'py>(
    py: Python<'py>,
    codes: Vec<Array<u32>>,
) -> PyResult<Bound<'py, PyArray1<u32>>> {
    guard(|| {
        let codes = codes.iter().map(slice).collect::<PyResult<Vec<_>>>()?;
        let work = codes.iter().map(|codes| codes.len()).sum();
        let blocks = run(py, 1, work, |_| mixedord_crossed::independent_blocks(&codes))?;
        Ok(blocks.into_pyarray(py))
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(crossed_iterative, module)?)?;
    module.add_function(wrap_pyfunction!(dense_work, module)?)?;
    module.add_function(wrap_pyfunction!(independent_blocks, module)?)?;
    module.add_function(wrap_pyfunction!(crossed, module)?)
}
