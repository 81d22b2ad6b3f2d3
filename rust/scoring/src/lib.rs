//! Predictions from a fitted model. Nothing here knows of Python.
//!
//! Rows pass through three stages, a block at a time; a single row is a short block:
//!
//! ```text
//! columns -> Program (transforms, look-ups) -> linear predictors -> statistics
//! ```
//!
//! A `Predictor` writes the statistics row by row, and an `Averager` sums them.
//!
//! The linear predictors are linear in `scoring_params`, which are the reported estimates followed
//! by constants. They are not the likelihoods' kernel parameters.

#![allow(clippy::needless_range_loop)]

mod average;
mod buffer;
mod column;
mod linear_predictor;
mod lookup;
mod model;
mod predict;
mod program;
mod standard_errors;
mod statistic;
mod transform;

pub use average::{Averager, Sums};
pub use column::{Chunk, Column, Inputs};
pub use linear_predictor::Term;
pub use lookup::Lookup;
pub use model::{Model, RowCounts};
pub use predict::{Pick, Predictor, PredictorWorkspace};
pub use program::{Program, REFUSED, Slot};
pub use standard_errors::{Covariance, Scale, StandardErrors};
pub use statistic::{Moment, StatisticKind, UtilityError};
