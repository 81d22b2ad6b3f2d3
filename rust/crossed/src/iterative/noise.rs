//! How far the random probes disagree about the gradient.
//!
//! A probe z adds -x' dA z / 2 to the gradient, where x = (A^-1 - I) z. Summing that for each probe
//! apart would take a pass over the rows for each. But along one short step, dA is the difference
//! between two evaluations' matrices. So an evaluation leaves x and z in the state, and the next
//! one multiplies them by its own A.

use super::eight::{Eight, inner};
use super::precision::Precision;
use super::probes::Solved;
use super::ties::Ties;
use mixedord_core::Result;
use mixedord_core::lanes::LANES;

/// The numbers that are kept for the first eight probes: for each dimension, x'A z, x and z.
pub fn length(ties: &Ties) -> usize {
    ties.rest_dims().count() * (1 + 2 * ties.rest()) * LANES
}

/// Put `probes` in `kept`. There are none where nothing is left to chance.
pub fn keep(probes: &[Solved], kept: &mut [f64]) {
    kept.fill(0.0);
    let mut slots = kept.as_chunks_mut::<LANES>().0.iter_mut();
    for Solved { z, first, whole, .. } in probes {
        let product = [inner(whole, z) - inner(whole, first)];
        let entries = product.iter().chain(whole).chain(z);
        entries.zip(&mut slots).for_each(|(entry, slot)| *slot = entry.0);
    }
}

/// What each probe's part of the gradient gave for the step from where it was `kept` to `a`. NaN
/// if none has been kept.
pub fn gains(a: &Precision, kept: &[f64]) -> Result<Eight> {
    if kept.first().is_none_or(|first| first.is_nan()) {
        return Ok(Eight([f64::NAN; LANES]));
    }
    let rest = a.ties.rest();
    let mut change = Eight::default();
    for own in kept.as_chunks::<LANES>().0.chunks(1 + 2 * rest) {
        let own: Vec<Eight> = own.iter().copied().map(Eight).collect();
        let (x, z) = own[1..].split_at(rest);
        change += inner(x, &a.times(z)?) - own[0];
    }
    Ok(change * -0.5)
}
