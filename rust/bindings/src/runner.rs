//! Runs core work off the GIL, on our own thread pools, and stops it on Ctrl-C. Turns errors
//! and panics into exceptions.

use mixedord_core::{Error, Result, run::Run};
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

pyo3::import_exception!(mixedord.errors, ModelError);
pyo3::import_exception!(mixedord.errors, InternalError);

/// Work is counted in rows times nodes, some nanoseconds each. Below the first count, waking
/// other threads costs more than it saves; below the second, a pass ends before Ctrl-C is missed.
const WORTH_SHARING: usize = 50_000;
const WORTH_WATCHING: usize = 5_000_000;
const MOST_THREADS: usize = 1024;
/// How often a long pass looks for Ctrl-C.
const BETWEEN_CHECKS: Duration = Duration::from_millis(50);

/// The exception for an error of the core.
pub fn raise(error: Error) -> PyErr {
    match error {
        Error::Invalid(message) => ModelError::new_err(message),
        Error::Stopped => PyKeyboardInterrupt::new_err("The computation was stopped."),
        Error::TooLarge => ModelError::new_err("The exact factor would not fit in memory."),
    }
}

/// Do `body`, and raise `InternalError` if it panics. Every function that Python can call, but for
/// plain getters, runs inside this. PyO3 would otherwise raise a `BaseException` of its own.
#[inline]
pub fn guard<T>(body: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|payload| {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let literal = payload.downcast_ref::<&str>().copied();
        let text = formatted.or(literal).unwrap_or("no message");
        Err(InternalError::new_err(format!(
            "This is a bug in mixedord: its Rust core panicked ({text}). Please report it, with \
             the call that raised this."
        )))
    })
}

/// Pools are keyed by process id, because a forked child has none of its parent's threads. The
/// lock is taken only with the GIL held, so a fork never finds it locked.
fn pool(_held: Python<'_>, threads: usize) -> PyResult<&'static ThreadPool> {
    static POOLS: Mutex<Vec<((u32, usize), &'static ThreadPool)>> = Mutex::new(Vec::new());
    let key = (std::process::id(), threads.min(MOST_THREADS));
    let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, pool)) = pools.iter().find(|(known, _)| *known == key) {
        return Ok(pool);
    }
    let pool = ThreadPoolBuilder::new().num_threads(key.1).build().map_err(|error| {
        ModelError::new_err(format!("Threads could not be started ({error}). Lower threads=."))
    })?;
    let pool = Box::leak(Box::new(pool));
    pools.push((key, pool));
    Ok(pool)
}

/// Do `job`, which is about `work` rows times nodes, on `threads` threads; 0 means every core.
pub fn run<T: Send>(
    py: Python<'_>,
    threads: usize,
    work: usize,
    job: impl FnOnce(Run) -> Result<T> + Send,
) -> PyResult<T> {
    guard(|| schedule(py, threads, work, job))
}

/// Only the main thread sees Ctrl-C. It tells the threads that work for it through Python.
fn check_stopped(py: Python<'_>) -> PyResult<()> {
    static CHECK: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    CHECK.import(py, "mixedord.threads", "check_stopped")?.call0().map(drop)
}

/// A panic on one of the pool's threads is resumed on this one.
fn schedule<T: Send>(
    py: Python<'_>,
    threads: usize,
    work: usize,
    job: impl FnOnce(Run) -> Result<T> + Send,
) -> PyResult<T> {
    check_stopped(py)?;
    if work < WORTH_SHARING || (threads == 1 && work < WORTH_WATCHING) {
        return py.detach(|| job(Run::serial())).map_err(raise);
    }
    let pool = pool(py, threads)?;
    let stop = &AtomicBool::new(false);
    let run = Run { pool: Some(pool), stop };
    if work < WORTH_WATCHING {
        return py.detach(|| job(run)).map_err(raise);
    }
    let mut outcome = Err(Error::Stopped);
    let mut interruption = None;
    py.detach(|| {
        pool.in_place_scope(|scope| {
            let (alive, ended) = channel::<()>();
            let outcome = &mut outcome;
            scope.spawn(move |_| {
                *outcome = job(run);
                drop(alive);
            });
            while ended.recv_timeout(BETWEEN_CHECKS) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = Python::attach(|py| py.check_signals().and(check_stopped(py))) {
                    stop.store(true, Ordering::Relaxed);
                    interruption = Some(error);
                }
            }
        })
    });
    interruption.map_or_else(|| outcome.map_err(raise), Err)
}
