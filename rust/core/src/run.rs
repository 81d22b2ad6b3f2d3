//! How a pass over the data is run: on how many threads, and whether it has been told to stop.

use crate::{Error, Result};
use rayon::{ThreadPool, prelude::*};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// What a pass needs of its caller.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    /// The threads that the pass may use.
    pub pool: Option<&'a ThreadPool>,
    pub stop: &'a AtomicBool,
}

impl Run<'_> {
    /// On the calling thread, to the end.
    pub fn serial() -> Run<'static> {
        static NEVER: AtomicBool = AtomicBool::new(false);
        Run { pool: None, stop: &NEVER }
    }

    /// Fail if the pass has been told to stop. Long loops call this often.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.stop.load(Ordering::Relaxed) { Err(Error::Stopped) } else { Ok(()) }
    }

    /// The results in the order of the tasks, so that sums over them do not depend on the threads.
    pub fn map<T: Send, R: Send>(
        &self,
        tasks: Vec<T>,
        work: impl Fn(T) -> Result<R> + Sync + Send,
    ) -> Result<Vec<R>> {
        match self.pool.filter(|_| tasks.len() > 1) {
            None => tasks.into_iter().map(work).collect(),
            Some(pool) if pool.current_thread_index().is_some() => {
                tasks.into_par_iter().with_max_len(1).map(work).collect()
            }
            Some(pool) => {
                let queue = Mutex::new(tasks.into_iter().enumerate());
                let done = Mutex::new(Vec::new());
                alongside(pool, &|| {
                    loop {
                        let Some((at, task)) = locked(&queue).next() else { break };
                        let result = work(task);
                        locked(&done).push((at, result));
                    }
                });
                let mut done = std::mem::take(&mut *locked(&done));
                done.sort_by_key(|&(at, _)| at);
                done.into_iter().map(|(_, result)| result).collect()
            }
        }
    }
}

/// Call `work` on this thread, and at once on all but one of the pool's. Work starts while they
/// wake, and the system sees which processor is taken when it places them.
fn alongside(pool: &ThreadPool, work: &(dyn Fn() + Sync)) {
    pool.in_place_scope(|scope| {
        (1..pool.current_num_threads()).for_each(|_| scope.spawn(|_| work()));
        work();
    })
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `range` in consecutive pieces of `size`, the last of which may be shorter.
#[inline]
pub fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}
