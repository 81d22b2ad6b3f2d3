//! Columns of whole numbers as codes, and the count of each code.

use crate::columns::{Array, Owned, slice};
use crate::records::{Object, Record};
use crate::runner::{guard, run};
use mixedord_core::codes::{self, Whole};
use numpy::{Element, IntoPyArray, PyArray1, PyArrayMethods};
use pyo3::prelude::*;

#[derive(FromPyObject)]
enum Numbers<'py> {
    Signed(Array<'py, i64>),
    Codes(Array<'py, u32>),
    Floats(Array<'py, f64>),
}

static RANKED: Record = Record::new("RankedCodes", "values codes");

/// The values that occur and each row's position among them, if they are whole and close together.
#[pyfunction]
fn rank(values: Numbers<'_>) -> PyResult<Option<Object<'_>>> {
    guard(|| match values {
        Numbers::Signed(values) => ranked(&values),
        Numbers::Codes(values) => ranked(&values),
        Numbers::Floats(values) => ranked(&values),
    })
}

fn ranked<'py, T: Element + Whole>(array: &Array<'py, T>) -> PyResult<Option<Object<'py>>> {
    let py = array.py();
    let values = slice(array)?;
    let codes = PyArray1::zeros(py, values.len(), false);
    let mut writer = codes.readwrite();
    let to = writer.as_slice_mut()?;
    let present = run(py, 1, 0, |_| Ok(codes::rank(values, to)))?;
    present.map(|present| RANKED.of(py, (present.into_pyarray(py), codes))).transpose()
}

/// How many rows have each of `size` codes.
#[pyfunction]
fn tally<'py>(py: Python<'py>, codes: Array<u32>, size: u32) -> PyResult<Owned<'py, usize>> {
    guard(|| {
        let codes = slice(&codes)?;
        Ok(run(py, 1, 0, |_| codes::tally(codes, size as usize))?.into_pyarray(py))
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    RANKED.register(module)?;
    module.add_function(wrap_pyfunction!(rank, module)?)?;
    module.add_function(wrap_pyfunction!(tally, module)?)
}
