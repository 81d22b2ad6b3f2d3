//! The Hessian of Laplace's approximation, but for a small part of that of ln det H.
//!
//! Solves with H give the mode's tangents T = dv / dparameters, eight parameters at a time. Along
//! them, the Hessian is that of the Lagrangian
//!
//! ```text
//! sum over rows of (l + (b'a) l')  -  v'v / 2  -  a'v  -  ln det H / 2
//! ```
//!
//! with the adjoint a held still. The log posterior's part is exact. In ln det H, second
//! derivatives of the weights meet the rows' leverages, and elsewhere H counts as block diagonal.

mod columns;
mod groups;
mod half;
mod pass;
mod tangents;

use super::eight::{Eight, Entry, add};
use super::gradient::Gradient;
use super::mode::Mode;
use super::rows::Point;
use fearless_simd::dispatch;
use groups::{block_covariances, mirrors, premultiply};
use half::Half;
use mixedord_core::Result;
use mixedord_core::lanes::{LANES, level};
use mixedord_core::likelihood::Symmetric;
use pass::Pass;
use tangents::{Tangents, join_each};

/// Kernel parameters by kernel parameters, and the mode's tangents.
pub fn approximate(
    point: Point,
    mode: &Mode,
    gradient: &Gradient,
) -> Result<(Symmetric, Tangents)> {
    let ties = &point.model.ties;
    let precision = &mode.expansion.precision;
    let size = point.kernel_params.len();
    let tangents = tangents::of_mode(point, mode)?;
    let covariances = &block_covariances(precision, &gradient.covariances);
    let pass =
        Pass { point, v: &mode.v, adjoint: &gradient.adjoint, tangents: &tangents, covariances };
    let tasks = ties.tasks.iter().zip(&gradient.leverages).collect();
    let shares = point
        .run
        .map(tasks, |(task, leverages)| dispatch!(level(), _simd => pass.share(task, leverages)))?;
    let mut hessian = Symmetric::zero(size);
    let mut half = Half::zero(size);
    let mut pulls = Vec::new();
    let mut changes = Vec::new();
    for share in shares {
        hessian.absorb(&share.direct);
        add(Eight::all(1.0), &share.half.entries, &mut half.entries);
        pulls.push(share.pulls);
        changes.push(share.changes);
    }
    let mut pulls = join_each(pulls, ties.rest());
    let mut changes = join_each(changes, ties.lead().first_block);
    dispatch!(level(), _simd => {
        // The prior's part, and then those that the rows left with the effects.
        for (pulls, tangents) in pulls.iter_mut().zip(&tangents) {
            add(Eight::all(-0.5), tangents, pulls);
        }
        half.add_products(&tangents, &pulls, |i| i, point)?;
        // Half of tr(C dH C dH) over the groups, for their covariances C.
        for changes in &mut changes {
            premultiply(ties, covariances, changes);
        }
        let mirrors = mirrors(ties);
        half.add_products(&changes, &changes, |i| mirrors[i], point)
    })?;
    for j in 0..size {
        for (k, sum) in hessian.row(j).iter_mut().enumerate() {
            let entry = half.entries[j * half.chunks + k / LANES].0[k % LANES];
            *sum += if j == k { 2.0 * entry } else { entry };
        }
    }
    Ok((hessian, tangents))
}
