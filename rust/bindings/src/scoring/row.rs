//! One row, from a dict to a dict. Whatever is not a plain row goes to the subclass's `_score`,
//! which also words the errors and warnings.

use super::Predictor;
use crate::runner::{guard, raise};
use mixedord_core::require;
use mixedord_scoring::{self as engine, PredictorWorkspace};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFloat, PyInt, PyString};
use std::sync::{Arc, Mutex};

/// A key column's name, its codes by value, and a function that finds other spellings.
type Key = (Py<PyString>, Py<PyDict>, Py<PyAny>);

/// The base class of `Scorer`, whose call scores a plain dict without entering Python.
#[pyclass(frozen, subclass, module = "mixedord._core")]
pub struct RowScorer {
    predictor: Arc<engine::Predictor>,
    numbers: Vec<Py<PyString>>,
    keys: Vec<Key>,
    outputs: Vec<Py<PyString>>,
    /// What to give in place of each position, where the output is a category.
    classes: Option<Vec<Py<PyAny>>>,
    /// Never waited for: a caller that finds it taken, in any thread or process, makes its own.
    workspace: Mutex<PredictorWorkspace<'static>>,
}

#[pymethods]
impl RowScorer {
    #[new]
    fn new(
        predictor: &Predictor,
        numbers: Vec<Py<PyString>>,
        keys: Vec<Key>,
        outputs: Vec<Py<PyString>>,
        classes: Option<Vec<Py<PyAny>>>,
    ) -> PyResult<Self> {
        guard(|| {
            let predictor = predictor.0.clone();
            let fits = predictor.arity() == [numbers.len(), keys.len(), outputs.len()];
            require(fits, "Each input and output needs a name.").map_err(raise)?;
            let workspace = Mutex::new(predictor.workspace());
            Ok(Self { predictor, numbers, keys, outputs, classes, workspace })
        })
    }

    fn __call__<'py>(
        this: &Bound<'py, Self>,
        row: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        guard(|| {
            let scorer = this.get();
            if let Ok(row) = row.cast_exact::<PyDict>() {
                let scored = match scorer.workspace.try_lock() {
                    Ok(mut workspace) => scorer.plain(row, &mut workspace)?,
                    Err(_) => scorer.plain(row, &mut scorer.predictor.workspace())?,
                };
                if let Some(scored) = scored {
                    return Ok(scored.into_any());
                }
            }
            this.call_method1(intern!(this.py(), "_score"), (row,))
        })
    }
}

fn number(value: &Bound<'_, PyAny>) -> Option<f64> {
    if let Ok(float) = value.cast::<PyFloat>() {
        Some(float.value())
    } else if value.is_instance_of::<PyInt>() {
        value.extract().ok()
    } else {
        value.is_none().then_some(f64::NAN)
    }
}

impl RowScorer {
    fn plain<'py>(
        &self,
        row: &Bound<'py, PyDict>,
        workspace: &mut PredictorWorkspace,
    ) -> PyResult<Option<Bound<'py, PyDict>>> {
        let py = row.py();
        let predictor = &*self.predictor;
        // With no inputs, only the rest of the dict tells one row from many.
        if self.numbers.is_empty() && self.keys.is_empty() {
            return Ok(None);
        }
        for (input, name) in self.numbers.iter().enumerate() {
            let Some(value) = row.get_item(name.bind(py))?.as_ref().and_then(number) else {
                return Ok(None);
            };
            predictor.set_number(workspace, input, value);
        }
        for (input, (name, codes, find)) in self.keys.iter().enumerate() {
            let Some(value) = row.get_item(name.bind(py))? else { return Ok(None) };
            let code = match codes.bind(py).get_item(&value) {
                Ok(Some(code)) => code,
                Ok(None) if value.is_instance_of::<PyString>() || number(&value).is_some() => {
                    find.bind(py).call1((value,))?
                }
                _ => return Ok(None),
            };
            let code: Option<u32> = code.extract()?;
            predictor.set_code(workspace, input, |slot| code.unwrap_or(slot.unseen));
        }
        let counts = predictor.evaluate(workspace, 1);
        if counts.fault.is_some() || counts.crossed > 0 || counts.inaccuracy > 0.0 {
            return Ok(None);
        }
        let scored = PyDict::new(py);
        for (column, name) in self.outputs.iter().enumerate() {
            let mut value = [0.0];
            predictor.write(workspace, column, &mut value);
            match &self.classes {
                None => scored.set_item(name.bind(py), value[0])?,
                Some(classes) => {
                    let class = classes.get(value[0] as usize).filter(|_| !value[0].is_nan());
                    scored.set_item(name.bind(py), class)?
                }
            }
        }
        Ok(Some(scored))
    }
}
