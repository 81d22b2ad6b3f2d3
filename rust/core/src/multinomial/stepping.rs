//! The probit's integrand on evenly spaced nodes, each found from the one before.
//!
//! Over a step h around m, Phi gains phi(m) times the integral of cosh(m s) e^(-s^2 / 2), which is
//! a short series in m^2. The density itself changes by a ratio that falls geometrically. So a node
//! needs neither an exponential nor Mills' ratio. Every term is positive, and no digits cancel.

use crate::lanes::{V, exp, polynomial};
use crate::link::{Link, Normal};
use fearless_simd::prelude::*;

/// With this many, the series has eleven digits at every node that matters...
const TERMS: usize = 10;
/// ...while Phi's argument at the integrand's centre is above this.
const LOWEST: f64 = -8.0;
/// Below this centre, the integrand's peak is far from underflow.
const HIGHEST_CENTRE: f64 = 15.0;
/// A higher argument is as good as infinite.
const HIGHEST: f64 = 30.0;

/// The constants of one step length.
pub struct Stepping {
    step: f64,
    series: [f64; TERMS],
    /// How the density's ratio over half a step changes in half a step.
    decay: f64,
}

impl Stepping {
    /// The `step` is below one.
    pub fn new(step: f64) -> Self {
        let half = 0.5 * step;
        let factorial = |n: usize| (1..=n).map(|k| k as f64).product::<f64>();
        // The integral of s^(2j) e^(-s^2 / 2) over the step, term by term.
        let moment = |j: usize| -> f64 {
            let term = |i: usize| {
                let power = 2 * (i + j) as i32 + 1;
                (-0.5f64).powi(i as i32) / factorial(i) * half.powi(power) / f64::from(power)
            };
            2.0 * (0..TERMS).rev().map(term).sum::<f64>()
        };
        let series = std::array::from_fn(|j| moment(j) / factorial(2 * j));
        Self { step, series, decay: (-half * half).exp() }
    }

    /// Whether it is accurate for these leads, on nodes around `centre`.
    #[inline(always)]
    pub fn suits<S: Simd>(centre: V<S>, leads: &[V<S>]) -> bool {
        let mut suits = centre.simd_lt(HIGHEST_CENTRE);
        for &lead in leads {
            suits &= (centre + lead).simd_gt(LOWEST);
        }
        suits.all_true()
    }

    /// Set each node's share to its weight, times e^(-centre node). The first node is `first`.
    #[inline(always)]
    pub fn weigh<S: Simd>(&self, centre: V<S>, first: f64, weights: &[f64], shares: &mut [V<S>]) {
        let ratio = exp(centre * -self.step);
        let mut factor = exp(centre * -first);
        for (share, &weight) in shares.iter_mut().zip(weights) {
            *share = factor * weight;
            factor *= ratio;
        }
    }

    /// Multiply each node's share by Phi there, from `start` upwards. With `DERIVE`, leave phi / Phi
    /// in every `stride`th of `hazards`.
    #[inline(always)]
    pub fn multiply<S: Simd, const DERIVE: bool>(
        &self,
        start: V<S>,
        shares: &mut [V<S>],
        hazards: &mut [V<S>],
        stride: usize,
    ) {
        let half = 0.5 * self.step;
        let start = start.min(HIGHEST);
        let mut below = Normal.tails(start).0;
        let mut density = Normal.density(start).0;
        let mut ratio = exp(start.mul_add(-half, -0.5 * half * half));
        let mut middle = start + half;
        for (node, share) in shares.iter_mut().enumerate() {
            *share *= below;
            if DERIVE {
                hazards[node * stride] = density / below;
            }
            density *= ratio;
            ratio *= self.decay;
            below = density.mul_add(polynomial(middle * middle, &self.series), below);
            density *= ratio;
            ratio *= self.decay;
            middle += self.step;
        }
    }
}
