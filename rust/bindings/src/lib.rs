//! The extension module `mixedord._core`: it checks shapes, releases the GIL and converts errors.

mod runner;
mod scoring;
mod special;

use pyo3::prelude::*;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    special::register(module)?;
    scoring::register(module)
}
