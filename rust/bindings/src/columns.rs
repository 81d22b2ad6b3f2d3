//! NumPy arrays as the core's columns: borrowed as they are, or copied into the order of a tree.

use crate::records::{Object, Record, shaped};
use crate::runner::{guard, raise, run};
use mixedord_core::cumulative_link::anchor_interval;
use mixedord_core::design::{self, Coded};
use mixedord_core::shared::Shared;
use mixedord_core::{Error, nested, require};
use numpy::{Element, PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::prelude::*;
use std::sync::Arc;

/// A NumPy vector that is passed in.
pub type Array<'py, T> = PyReadonlyArray1<'py, T>;
/// One that is returned.
pub type Owned<'py, T> = Bound<'py, PyArray1<T>>;

/// The values of a contiguous array.
pub fn slice<'a, T: Element>(array: &'a Array<T>) -> PyResult<&'a [T]> {
    array.as_slice().map_err(|_| raise(Error::Invalid("An array must be contiguous.".to_owned())))
}

/// The arrays as columns, in the tree's order if there is one.
pub fn share<'py, T: Element + Copy + 'static>(
    py: Python<'py>,
    arrays: &[Array<'py, T>],
    tree: Option<&Tree>,
    threads: usize,
) -> PyResult<Vec<Shared<T>>> {
    let borrow = |array: &Array<'py, T>| -> PyResult<Shared<T>> {
        let values = slice(array)?;
        let owner = Arc::new((**array).clone().unbind());
        // SAFETY: the reference keeps NumPy from freeing or resizing the array, and the package
        // writes to no array that it has handed over.
        Ok(unsafe { Shared::borrowed(values, owner) })
    };
    let columns = arrays.iter().map(borrow).collect::<PyResult<Vec<_>>>()?;
    let Some(Tree(tree)) = tree else { return Ok(columns) };
    run(py, threads, tree.order.len() * columns.len(), |run| {
        run.map(columns.iter().collect(), |column| {
            run.check()?;
            require(column.len() == tree.order.len(), "A column has the wrong length.")?;
            let sorted: Vec<T> = tree.order.iter().map(|&row| column[row as usize]).collect();
            Ok(sorted.into())
        })
    })
}

/// `share`, for one column that may be absent.
pub fn share_one<'py, T: Element + Copy + 'static>(
    py: Python<'py>,
    array: Option<Array<'py, T>>,
    tree: Option<&Tree>,
) -> PyResult<Option<Shared<T>>> {
    Ok(share(py, array.as_slice(), tree, 1)?.pop())
}

/// Nested groups, and the order of rows that makes each contiguous.
#[pyclass(frozen)]
pub struct Tree(pub Arc<nested::Tree>);

#[pymethods]
impl Tree {
    #[new]
    fn new(py: Python, codes: Vec<Array<u32>>) -> PyResult<Self> {
        guard(|| {
            let codes = codes.iter().map(slice).collect::<PyResult<Vec<_>>>()?;
            run(py, 1, 0, |_| Ok(Self(Arc::new(nested::Tree::new(&codes)?))))
        })
    }
}

/// A design matrix, in the order of a tree if one is given.
#[pyclass(frozen)]
pub struct Design(pub Arc<design::Design>);

#[pymethods]
impl Design {
    #[new]
    fn new<'py>(
        py: Python<'py>,
        rows: usize,
        constant: bool,
        dense: Vec<Array<'py, f64>>,
        coded: Vec<(Array<'py, u32>, Option<Array<'py, f64>>, usize)>,
        tree: Option<&Tree>,
        threads: usize,
    ) -> PyResult<Self> {
        guard(|| {
            let mut terms = Vec::new();
            for (codes, values, width) in coded {
                let codes = share(py, &[codes], tree, 1)?.remove(0);
                terms.push(Coded { codes, values: share_one(py, values, tree)?, width });
            }
            let design =
                design::Design::new(rows, constant, share(py, &dense, tree, threads)?, terms);
            Ok(Self(Arc::new(design.map_err(raise)?)))
        })
    }

    #[getter]
    fn size(&self) -> usize {
        self.0.size()
    }

    /// X'X.
    fn gram<'py>(&self, py: Python<'py>, threads: usize) -> PyResult<Bound<'py, PyAny>> {
        guard(|| {
            let size = self.0.size();
            let gram = run(py, threads, self.0.rows() * size / 4, |run| self.0.gram(run))?;
            shaped(py, gram, &[size, size])
        })
    }
}

static INTERVALS: Record = Record::new("AnchoredIntervals", "anchors widths sides");

/// Interval data as anchors, widths and sides.
#[pyfunction]
fn anchor_intervals<'py>(
    py: Python<'py>,
    lower: Array<f64>,
    upper: Array<f64>,
    centre: f64,
) -> PyResult<Object<'py>> {
    guard(|| {
        let lower = slice(&lower)?;
        let upper = slice(&upper)?;
        require(lower.len() == upper.len(), "The bounds differ in length.").map_err(raise)?;
        let rows = lower.len();
        let anchors = PyArray1::zeros(py, rows, false);
        let widths = PyArray1::zeros(py, rows, false);
        let sides = PyArray1::zeros(py, rows, false);
        let mut a = anchors.readwrite();
        let mut w = widths.readwrite();
        let mut s = sides.readwrite();
        let outputs = a.as_slice_mut()?.iter_mut().zip(w.as_slice_mut()?).zip(s.as_slice_mut()?);
        py.detach(|| {
            for (((anchor, width), side), (&lower, &upper)) in outputs.zip(lower.iter().zip(upper))
            {
                (*anchor, *width, *side) = anchor_interval(lower, upper, centre);
            }
        });
        INTERVALS.of(py, (anchors, widths, sides))
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    INTERVALS.register(module)?;
    module.add_class::<Tree>()?;
    module.add_class::<Design>()?;
    module.add_function(wrap_pyfunction!(anchor_intervals, module)?)
}
