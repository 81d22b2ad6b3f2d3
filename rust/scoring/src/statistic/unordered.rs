//! Multinomial probit: Pr(k) is the integral of phi(t - eta_k) times Phi(t - eta_j) for all other
//! j, over the winning utility t. One trapezoid grid serves every outcome.

use super::Tables;
use crate::buffer::vectors;
use fearless_simd::{dispatch, prelude::*};
use mixedord_core::lanes::{self, limit, splat};
use mixedord_core::link::{Link, Normal};

/// An outcome this far behind the best has a probability below the smallest float.
const HOPELESS: f64 = 56.0;
/// The grid runs from this far above the best utility...
const ABOVE: f64 = 7.3;
/// ...to this far below the midpoint of the best and the worst, where the worst one's mass lies.
const BELOW: f64 = 5.2;
/// The trapezoid rule's step, in standard deviations of a normal peak, for an error near 1e-12.
const UNIT_STEP: f64 = 0.85;

/// Fill each outcome's probability, and its derivatives if they are wanted.
pub fn evaluate(outcomes: usize, tables: &mut Tables, rows: usize) {
    dispatch!(lanes::level(), simd => integrate(simd, outcomes, tables, rows));
}

#[inline(always)]
fn integrate<S: Simd>(simd: S, outcomes: usize, tables: &mut Tables, rows: usize) {
    let Tables { predictors, values, derivatives, scratch, has_derivatives, .. } = tables;
    let zero = splat(simd, 0.0);
    let pairs = if *has_derivatives { outcomes } else { 0 };
    // The integrand's curvature is at most the number of outcomes.
    let h = UNIT_STEP / (outcomes as f64).sqrt();
    for at in vectors(rows) {
        let mut best = predictors.get(simd, 0, at);
        for k in 1..outcomes {
            best = best.max(predictors.get(simd, k, at));
        }
        // Scratch holds each outcome's distance behind the best, then its phi / Phi at a node.
        let mut worst = zero;
        for k in 0..outcomes {
            let behind = limit(best - predictors.get(simd, k, at), 0.0, HOPELESS);
            scratch.set(k, at, behind);
            worst = behind.simd_gt(worst).select(behind, worst);
            values.set(k, at, zero);
            for j in 0..pairs {
                derivatives.set(k * outcomes + j, at, zero);
            }
        }
        let end = worst * -0.5 - (BELOW + h);
        for node in 0.. {
            let t = ABOVE - f64::from(node) * h;
            let inside = end.simd_lt(t);
            if !inside.any_true() {
                break;
            }
            let mut all = inside.select(splat(simd, h), zero);
            for k in 0..outcomes {
                let z = scratch.get(simd, k, at) + t;
                let below = Normal.tails(z).0;
                scratch.set(outcomes + k, at, Normal.density(z).0 / below);
                all *= below;
            }
            for k in 0..outcomes {
                let term = all * scratch.get(simd, outcomes + k, at);
                values.set(k, at, values.get(simd, k, at) + term);
                for j in 0..k.min(pairs) {
                    let line = k * outcomes + j;
                    let ratio = scratch.get(simd, outcomes + j, at);
                    derivatives.set(
                        line,
                        at,
                        (-term).mul_add(ratio, derivatives.get(simd, line, at)),
                    );
                }
            }
        }
        for k in 0..outcomes {
            values.set(k, at, limit(values.get(simd, k, at), 0.0, 1.0));
            // The derivatives are symmetric, and moving all utilities together changes nothing.
            for j in 0..k.min(pairs) {
                let derivative = derivatives.get(simd, k * outcomes + j, at);
                derivatives.set(j * outcomes + k, at, derivative);
                for own in [k * outcomes + k, j * outcomes + j] {
                    derivatives.set(own, at, derivatives.get(simd, own, at) - derivative);
                }
            }
        }
    }
}
