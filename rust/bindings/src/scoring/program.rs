//! The builder of a scoring program, and its look-up tables.

use crate::runner::{guard, raise};
use mixedord_core::require;
use mixedord_scoring::{self as engine, Slot};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use std::sync::Arc;

/// The codes of levels or ids.
#[pyclass(frozen, module = "mixedord._core")]
pub struct Lookup(pub Arc<engine::Lookup>);

#[pymethods]
impl Lookup {
    #[new]
    fn new(wholes: Vec<i64>, codes: Vec<u32>, fractions: Vec<(f64, u32)>) -> PyResult<Self> {
        guard(|| {
            let wholes: Vec<_> = wholes.into_iter().zip(codes).collect();
            Ok(Self(Arc::new(engine::Lookup::new(&wholes, &fractions))))
        })
    }
}

/// Each method adds a step and returns its position.
#[pyclass(module = "mixedord._core")]
pub struct Program(pub engine::Program);

fn slot(count: u32, unseen: u32) -> PyResult<Slot> {
    require(count < 1 << 31, "There are too many levels or groups.").map_err(raise)?;
    Ok(Slot { count, unseen })
}

#[pymethods]
impl Program {
    #[new]
    fn new() -> Self {
        Self(engine::Program::default())
    }

    fn number(&mut self, finite: bool) -> usize {
        self.0.number(finite)
    }

    fn key(&mut self, count: u32, unseen: u32) -> PyResult<usize> {
        guard(|| Ok(self.0.key(slot(count, unseen)?)))
    }

    fn constant(&mut self, value: f64) -> usize {
        self.0.constant(value)
    }

    fn apply(&mut self, name: &str, args: Vec<usize>) -> PyResult<usize> {
        guard(|| self.0.apply(name, &args).map_err(raise))
    }

    fn spline(
        &mut self,
        of: usize,
        degree: usize,
        basis: usize,
        knots: Vec<f64>,
    ) -> PyResult<usize> {
        guard(|| self.0.spline(of, degree, basis, &knots).map_err(raise))
    }

    fn table(&mut self, of: usize, values: PyReadonlyArray1<f64>) -> PyResult<usize> {
        guard(|| self.0.table(of, values.as_slice()?).map_err(raise))
    }

    fn classify(&mut self, count: u32, unseen: u32, of: usize, lookup: &Lookup) -> PyResult<usize> {
        guard(|| self.0.classify(slot(count, unseen)?, of, lookup.0.clone()).map_err(raise))
    }

    fn join(
        &mut self,
        count: u32,
        unseen: u32,
        of: [usize; 2],
        lookup: &Lookup,
    ) -> PyResult<usize> {
        guard(|| self.0.join(slot(count, unseen)?, of, lookup.0.clone()).map_err(raise))
    }
}
