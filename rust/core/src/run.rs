//! How a pass over the data is run: on how many threads, and whether it has been told to stop.

use crate::{Error, Result};
use rayon::prelude::*;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Clone, Copy)]
pub struct Run<'a> {
    /// Whether the caller is inside a rayon pool that the pass may use.
    pub parallel: bool,
    pub stop: &'a AtomicBool,
}

impl Run<'_> {
    /// On the calling thread, to the end.
    pub fn serial() -> Run<'static> {
        static NEVER: AtomicBool = AtomicBool::new(false);
        Run { parallel: false, stop: &NEVER }
    }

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
        if self.parallel {
            tasks.into_par_iter().with_max_len(1).map(work).collect()
        } else {
            tasks.into_iter().map(work).collect()
        }
    }
}

/// `range` in consecutive pieces of `size`, the last of which may be shorter.
#[inline]
pub fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}
