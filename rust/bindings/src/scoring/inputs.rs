//! NumPy arrays of any supported type, borrowed as the engine's columns.

use super::program::Lookup;
use mixedord_scoring::{Chunk, Column, Inputs};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

macro_rules! arrays {
    ($($variant:ident $type:ty),*) => {
        /// A NumPy vector of any supported type.
        pub enum Array<'py> {
            $($variant(PyReadonlyArray1<'py, $type>)),*
        }

        impl<'py> FromPyObject<'_, 'py> for Array<'py> {
            type Error = PyErr;

            fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
                $(if let Ok(array) = object.cast::<PyArray1<$type>>() {
                    return Ok(Self::$variant(array.try_readonly()?));
                })*
                Err(PyTypeError::new_err("A column must be a vector of native numbers."))
            }
        }

        impl Array<'_> {
            fn chunk(&self) -> PyResult<Chunk<'_>> {
                match self {
                    $(Self::$variant(array) => Ok(Chunk::$variant(array.as_slice()?))),*
                }
            }
        }
    };
}

arrays!(F64 f64, F32 f32, I64 i64, I32 i32, I16 i16, I8 i8, U32 u32, U16 u16, U8 u8);

fn column<'a>(chunks: &'a [Array]) -> PyResult<Column<'a>> {
    chunks.iter().map(Array::chunk).collect::<PyResult<_>>().map(Column::new)
}

/// The chunks of each numeric column, and those of each key column with its look-up.
pub fn borrow<'a>(
    rows: usize,
    numbers: &'a [Vec<Array>],
    keys: &'a [(Vec<Array>, Py<Lookup>)],
) -> PyResult<Inputs<'a>> {
    let keys = keys.iter().map(|(chunks, lookup)| Ok((column(chunks)?, &*lookup.get().0)));
    let numbers = numbers.iter().map(|chunks| column(chunks)).collect::<PyResult<_>>()?;
    Ok(Inputs { rows, numbers, keys: keys.collect::<PyResult<_>>()? })
}
