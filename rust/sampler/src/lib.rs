//! Posterior sampling: NUTS on a likelihood of the core, under priors that a tape computes.

mod chains;
mod density;
mod tape;

pub use chains::{Chain, Schedule, Whitening, sample};
pub use density::Density;
pub use tape::{Operation, Step, Tape};
