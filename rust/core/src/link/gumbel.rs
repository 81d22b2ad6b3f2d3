//! The extreme-value distributions behind the cloglog link and its mirror image, loglog.

use super::{IntervalProbability, Link, Span};
use crate::lanes::{V, decay, exp, splat};
use fearless_simd::prelude::*;

/// Below this the log of the lower tail is linear to every digit.
const FAR: f64 = -150.0;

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
    const DECAYS: bool = true;

    /// With hazards `H(z) = e^z`, the probability is `e^-H(a) (1 - e^-(H(b) - H(a)))`.
    #[inline(always)]
    fn interval<S: Simd>(self, z: V<S>, span: &Span<S>) -> IntervalProbability<S> {
        let (z, zero) = (z * self.sign, splat(z.simd, 0.0));
        let down = (span.side * self.sign).simd_lt(0.0);
        let a = down.select(z - span.w, z);
        let b = down.select(z, z + span.w);
        let (exp_neg_w, complement) = span.decay;
        let hazard = exp(a.min(200.0));
        let gap = (exp(b.max(FAR)) * complement).min(750.0);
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
