//! The posterior mode, by Newton's method with each step found by conjugate gradients.

use super::eight::inner;
use super::precision::{Expansion, expand};
use super::rows::Point;
use crate::mode::{
    ABSOLUTE_SLACK, MOST_ROUNDS, RELATIVE_SLACK, ROUNDING, SHORTEST_STEP, STALLED, WHOLE_STEP,
};
use mixedord_core::Result;

/// A step cuts the squared residual by this times its own mean over the effects, which keeps
/// Newton's quadratic convergence, and at least to `LOOSEST` of it.
const FORCING: f64 = 1e-3;
const LOOSEST: f64 = 1e-3;
/// No residual need be below this share of the tolerance.
const FINEST: f64 = 0.01;

/// The joint posterior mode of all the effects, and the log posterior around it.
pub struct Mode<'a> {
    pub v: Vec<f64>,
    pub expansion: Expansion<'a>,
}

/// Searched for from `v`, to a squared distance of `tolerance` in posterior standard deviations.
/// None if the posterior cannot be evaluated on the way.
pub fn find(point: Point<'_>, mut v: Vec<f64>, tolerance: f64) -> Result<Option<Mode<'_>>> {
    let Some(mut expansion) = expand(point, &v)? else { return Ok(None) };
    let mut before = f64::INFINITY;
    for _ in 0..MOST_ROUNDS {
        let reduced = expansion.precision.reduce(&expansion.slope)?;
        let size = inner(&reduced, &reduced);
        if size < tolerance || (before < ROUNDING && size > STALLED * before) {
            return Ok(Some(Mode { v, expansion }));
        }
        if !size.is_finite() {
            break;
        }
        let enough = size * (FORCING * size / v.len() as f64).min(LOOSEST);
        let step = expansion.precision.solve(reduced, enough.max(FINEST * tolerance))?;
        let least = expansion.value - RELATIVE_SLACK * expansion.value.abs() - ABSOLUTE_SLACK;
        drop(expansion);
        // The posterior is log-concave, so a short enough step always gains.
        let mut length = 1.0;
        (v, expansion) = loop {
            let trial: Vec<f64> = v.iter().zip(&step).map(|(v, step)| v + length * step).collect();
            let reached = expand(point, &trial)?;
            if let Some(reached) = reached.filter(|at| at.value >= least || size < WHOLE_STEP) {
                break (trial, reached);
            }
            length *= 0.5;
            if length < SHORTEST_STEP {
                return Ok(None);
            }
        };
        before = size;
    }
    Ok(None)
}
