//! The extreme-value distributions behind the cloglog link and its mirror image, loglog.

use super::normal::LAST_NORMAL;
use super::{IntervalProbability, Link, Span};
use crate::lanes::{V, decay, exp, splat};
use fearless_simd::prelude::*;

/// Below this the log of the lower tail is linear to every digit.
const FAR: f64 = -150.0;
/// Keeps the hazard finite when it is squared and summed over rows.
const MOST_LN_HAZARD: f64 = 200.0;
/// Beyond this difference of hazards, e to minus it underflows.
const MOST_GAP: f64 = 750.0;

/// The distribution of a minimum, or with `sign` -1 that of a maximum.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gumbel {
    sign: f64,
}

impl Gumbel {
    /// F(z) = 1 - exp(-e^z).
    pub const MINIMUM: Self = Self { sign: 1.0 };
    /// F(z) = exp(-e^-z).
    pub const MAXIMUM: Self = Self { sign: -1.0 };
}

impl Link for Gumbel {
    // F is unbounded from pi / 2 on.
    const ANALYTIC_STRIP: f64 = 1.4;

    /// In the doubly exponential tail the curvature gains Lambert's W of `spread^2 e^a`, which is
    /// below the logarithm taken here. The second term covers the shoulder before that tail.
    fn mixture_sharpening(self, a: f64, spread: f64) -> Option<f64> {
        let in_tail = (a * self.sign + 2.0 * spread.ln()).max(0.0).min(LAST_NORMAL * spread);
        Some(in_tail + 0.7 * spread.min(1.0))
    }

    /// With hazards `H(z) = e^z`, the probability is `e^-H(a) (1 - e^-(H(b) - H(a)))`.
    #[inline(always)]
    fn interval<S: Simd>(self, z: V<S>, span: &Span<S>) -> IntervalProbability<S> {
        let z = z * self.sign;
        let zero = splat(z.simd, 0.0);
        let down = (span.side * self.sign).simd_lt(0.0);
        let a = down.select(z - span.w, z);
        let b = down.select(z, z + span.w);
        let (exp_neg_w, complement) = span.decay;
        let hazard = exp(a.min(MOST_LN_HAZARD));
        let gap = (exp(b.max(FAR)) * complement).min(MOST_GAP);
        let (survives, fails) = decay(gap);
        // Derivatives of ln(1 - e^-gap) in u = ln(gap).
        let first = gap * survives / fails;
        let second = first * (1.0 - gap - first);
        let third = second * (1.0 - gap - first * 2.0) - first * gap;
        let u_w = down.select(exp_neg_w / complement, 1.0 / complement);
        let hazard_w = down.select(hazard, zero);
        IntervalProbability {
            factor: fails,
            exponent: (b - FAR).min(0.0) - hazard,
            z: first - hazard,
            w: first * u_w + hazard_w,
            zz: second - hazard,
            zw: second * u_w + hazard_w,
            ww: second * u_w * u_w - first * exp_neg_w / (complement * complement) - hazard_w,
            zzz: third - hazard,
            zzw: third * u_w + hazard_w,
        }
        .mirror(splat(z.simd, self.sign))
    }

    #[inline(always)]
    fn tails<S: Simd>(self, z: V<S>) -> (V<S>, V<S>) {
        let (survives, fails) = decay(exp(z * self.sign));
        if self.sign > 0.0 { (fails, survives) } else { (survives, fails) }
    }

    #[inline(always)]
    fn density<S: Simd>(self, z: V<S>) -> (V<S>, V<S>) {
        let hazard = exp(z * self.sign);
        (hazard * exp(-hazard), (1.0 - hazard) * self.sign)
    }
}
