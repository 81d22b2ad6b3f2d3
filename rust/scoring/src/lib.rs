//! Predictions from a fitted model. Nothing here knows of Python.
//!
//! Rows pass through three stages, a block at a time; a single row is a short block:
//!
//! ```text
//! columns -> Program (transforms, look-ups) -> indices, linear in the parameters -> Family
//! ```
//!
//! A `Predictor` writes the family's statistics row by row, and an `Averager` sums them.

#![allow(clippy::needless_range_loop)]

mod average;
mod column;
mod errors;
mod family;
mod index;
mod lookup;
mod model;
mod predict;
mod program;
mod sheet;

pub use average::Averager;
pub use column::{Chunk, Column, Inputs};
pub use errors::{Errors, Scale};
pub use family::{Family, Moment};
pub use index::Piece;
pub use lookup::Lookup;
pub use model::{Model, Tally};
pub use predict::{Desk, Pick, Predictor};
pub use program::{Program, REFUSED, Slot};
