//! The named tuples in which results cross to Python. The stubs give each field's type and shape.

use numpy::{IntoPyArray, PyArrayMethods};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

/// A `collections.namedtuple` class, made when the module is imported.
pub struct Record {
    name: &'static str,
    fields: &'static str,
    class: PyOnceLock<Py<PyAny>>,
}

impl Record {
    /// `fields` are separated by spaces.
    pub const fn new(name: &'static str, fields: &'static str) -> Self {
        Self { name, fields, class: PyOnceLock::new() }
    }

    fn class<'py>(&self, py: Python<'py>) -> PyResult<&Bound<'py, PyAny>> {
        let define = || {
            let class =
                py.import("collections")?.call_method1("namedtuple", (self.name, self.fields))?;
            // Pickle finds a class by its module.
            class.setattr("__module__", "mixedord._core")?;
            PyResult::Ok(class.unbind())
        };
        Ok(self.class.get_or_try_init(py, define)?.bind(py))
    }

    /// Add the class to the module.
    pub fn register(&self, module: &Bound<'_, PyModule>) -> PyResult<()> {
        module.add(self.name, self.class(module.py())?)
    }

    /// An instance with these values, in the order of the fields.
    pub fn of<'py>(&self, py: Python<'py>, values: impl PyCallArgs<'py>) -> PyResult<Object<'py>> {
        self.class(py)?.call1(values)
    }
}

/// Any Python object.
pub type Object<'py> = Bound<'py, PyAny>;

/// Row-major numbers as a NumPy array of this shape, without a copy.
pub fn shaped<'py>(py: Python<'py>, values: Vec<f64>, shape: &[usize]) -> PyResult<Object<'py>> {
    Ok(values.into_pyarray(py).reshape(shape)?.into_any())
}
