//! The differentiation tape, the posterior's density and its sampler.

use crate::columns::{Array, Owned, slice};
use crate::likelihood::Likelihood;
use crate::runner::{guard, raise, run};
use mixedord_core::Error;
use mixedord_sampler::{self as sampler, Operation, Schedule, Step, Whitening};
use numpy::IntoPyArray;
use pyo3::prelude::*;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

const BETWEEN_REPORTS: Duration = Duration::from_millis(100);

#[pyclass(frozen)]
struct Tape(Arc<sampler::Tape>);

/// An operation, a constant, and nodes with their weights.
type RecordedStep = (String, f64, Vec<usize>, Vec<f64>);

#[pymethods]
impl Tape {
    #[new]
    fn new(inputs: usize, steps: Vec<RecordedStep>) -> PyResult<Self> {
        guard(|| {
            let step = |(name, constant, nodes, weights): RecordedStep| {
                let terms = nodes.into_iter().zip(weights).collect();
                Ok(Step { operation: Operation::named(&name)?, constant, terms })
            };
            let steps = steps.into_iter().map(step).collect::<Result<_, _>>().map_err(raise)?;
            Ok(Self(Arc::new(sampler::Tape::new(inputs, steps).map_err(raise)?)))
        })
    }

    fn read<'py>(&self, points: Array<'py, f64>, nodes: Vec<usize>) -> PyResult<Owned<'py, f64>> {
        guard(|| {
            let values = self.0.read(slice(&points)?, &nodes).map_err(raise)?;
            Ok(values.into_pyarray(points.py()))
        })
    }

    fn jacobian<'py>(
        &self,
        point: Array<'py, f64>,
        nodes: Vec<usize>,
    ) -> PyResult<(Owned<'py, f64>, Owned<'py, f64>)> {
        guard(|| {
            let (values, jacobian) = self.0.jacobian(slice(&point)?, &nodes).map_err(raise)?;
            Ok((values.into_pyarray(point.py()), jacobian.into_pyarray(point.py())))
        })
    }

    fn hessian<'py>(
        &self,
        point: Array<'py, f64>,
        nodes: Vec<usize>,
        weights: Array<'py, f64>,
    ) -> PyResult<Owned<'py, f64>> {
        guard(|| {
            let hessian =
                self.0.hessian(slice(&point)?, &nodes, slice(&weights)?).map_err(raise)?;
            Ok(hessian.into_pyarray(point.py()))
        })
    }
}

#[pyclass(frozen)]
struct Density(sampler::Density);

#[pymethods]
impl Density {
    #[new]
    fn new(
        likelihood: &Likelihood,
        multipliers: Option<Array<f64>>,
        state: Array<f64>,
        tape: &Tape,
        kernel_nodes: Vec<usize>,
        prior_node: usize,
    ) -> Self {
        let copy = |array: Array<f64>| array.as_array().to_vec();
        Self(sampler::Density {
            likelihood: likelihood.0.clone(),
            multipliers: multipliers.map(copy),
            state: copy(state),
            tape: tape.0.clone(),
            kernel_nodes,
            prior_node,
        })
    }

    fn evaluate<'py>(
        &self,
        point: Array<'py, f64>,
        threads: usize,
    ) -> PyResult<(f64, Owned<'py, f64>)> {
        guard(|| {
            let py = point.py();
            let density = &self.0;
            let point = slice(&point)?;
            let mut gradient = vec![0.0; density.size()];
            let value = run(py, threads, density.likelihood.work(), |run| {
                density.evaluate(point, &mut gradient, &mut density.workspace()?, run)
            })?;
            Ok((value, gradient.into_pyarray(py)))
        })
    }

    /// Each chain's points and statistics, flat. Now and then, one thread at a time, `report` is
    /// called with the number of draws that all chains have made.
    fn sample<'py>(
        &self,
        centre: Array<'py, f64>,
        factor: Array<'py, f64>,
        starts: Vec<(Vec<f64>, u64)>,
        schedule: (usize, usize, f64, u64),
        threads: usize,
        report: Py<PyAny>,
    ) -> PyResult<Vec<(Owned<'py, f64>, Owned<'py, f64>)>> {
        guard(|| {
            let (warmup, draws, target_accept, max_tree_depth) = schedule;
            let schedule = Schedule { warmup, draws, target_accept, max_tree_depth };
            let whitening = Whitening { centre: slice(&centre)?, factor: slice(&factor)? };
            let done = AtomicUsize::new(0);
            let reported = Mutex::new(Instant::now());
            let failure = OnceLock::new();
            let tick = || {
                done.fetch_add(1, Ordering::Relaxed);
                if let Ok(mut last) = reported.try_lock()
                    && last.elapsed() > BETWEEN_REPORTS
                {
                    let call =
                        |py: Python| report.call1(py, (done.load(Ordering::Relaxed),)).map(drop);
                    if let Err(error) = Python::attach(call) {
                        failure.get_or_init(|| error);
                    }
                    *last = Instant::now();
                }
                failure.get().map_or(Ok(()), |_| Err(Error::Stopped))
            };
            let py = centre.py();
            let chains = run(py, threads, usize::MAX, |run| {
                sampler::sample(&self.0, whitening, starts, schedule, &tick, run)
            });
            let arrays = |chain: sampler::Chain| {
                (chain.points.into_pyarray(py), chain.statistics.into_pyarray(py))
            };
            Ok(failure.into_inner().map_or(chains, Err)?.into_iter().map(arrays).collect())
        })
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Tape>()?;
    module.add_class::<Density>()
}
