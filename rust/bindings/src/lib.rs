//! The extension module `mixedord._core`: it checks shapes, releases the GIL and converts errors.

mod codes;
mod columns;
mod crossed;
mod likelihood;
mod records;
mod runner;
mod sampler;
mod scoring;
mod special;

use pyo3::prelude::*;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    special::register(module)?;
    codes::register(module)?;
    columns::register(module)?;
    likelihood::register(module)?;
    crossed::register(module)?;
    sampler::register(module)?;
    scoring::register(module)
}
