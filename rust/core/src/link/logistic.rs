//! The logistic distribution, where F(b) - F(a) = F(b) (1 - F(a)) (1 - e^(a - b)) exactly.

use super::{IntervalProbability, Link, Shortcut, Span};
use crate::lanes::{V, exp, exp_in_range, limit, splat};
use fearless_simd::prelude::*;
use std::f64::consts::PI;

/// Beyond this the log of a tail is linear to every digit.
const FAR: f64 = 150.0;

/// F(z) = 1 / (1 + e^-z).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Logistic;

impl Link for Logistic {
    const SHORTCUT: Shortcut = Shortcut::Logistic;
    const ROUGH_VARIANCE: f64 = PI * PI / 3.0;
    // F has poles at plus and minus i pi.
    const ANALYTIC_STRIP: f64 = PI;

    #[inline(always)]
    fn interval<S: Simd>(self, z: V<S>, span: &Span<S>) -> IntervalProbability<S> {
        let a = z * span.side;
        let (exp_neg_w, complement) = span.decay;
        let near = limit(a, -FAR, FAR);
        let odds_a = exp_in_range(-near);
        let mut odds_b = odds_a * exp_neg_w;
        let mut exponent = splat(z.simd, 0.0);
        if near.simd_ne(a).any_true() {
            let b = a + span.w;
            odds_b = near.simd_eq(a).select(odds_b, exp(-b.max(-FAR)));
            exponent = (FAR - a).min(0.0) + (b + FAR).min(0.0);
        }
        let both = 1.0 / ((odds_a + 1.0) * (odds_b + 1.0));
        let below_a = both.mul_add(odds_b, both);
        let below_b = both.mul_add(odds_a, both);
        let a = (below_a, odds_a * below_a);
        let b = (below_b, odds_b * below_b);
        let over_complement = 1.0 / complement;
        IntervalProbability {
            factor: odds_a * complement * both,
            exponent,
            ..derivatives(a, b, exp_neg_w * over_complement, over_complement)
        }
        .mirror(span.side)
    }

    #[inline(always)]
    fn tails<S: Simd>(self, z: V<S>) -> (V<S>, V<S>) {
        let odds = exp(-z.abs());
        let large = 1.0 / (odds + 1.0);
        let small = odds * large;
        let negative = z.simd_lt(0.0);
        (negative.select(small, large), negative.select(large, small))
    }

    #[inline(always)]
    fn density<S: Simd>(self, z: V<S>) -> (V<S>, V<S>) {
        let (below, above) = self.tails(z);
        (below * above, above - below)
    }
}

/// The derivatives alone, from both tails at each bound and from `e^-w / g` and `1 / g`, where
/// `g = 1 - e^-w`.
#[inline(always)]
pub(super) fn derivatives<S: Simd>(
    (below_a, above_a): (V<S>, V<S>),
    (below_b, above_b): (V<S>, V<S>),
    width: V<S>,
    over_complement: V<S>,
) -> IntervalProbability<S> {
    let density_a = below_a * above_a;
    let density_b = below_b * above_b;
    let second_b = density_b * (below_b - above_b);
    let unset = splat(width.simd, f64::NAN);
    IntervalProbability {
        factor: unset,
        exponent: unset,
        z: above_b - below_a,
        w: above_b + width,
        zz: -(density_a + density_b),
        zw: -density_b,
        ww: -width.mul_add(over_complement, density_b),
        zzz: density_a.mul_add(below_a - above_a, second_b),
        zzw: second_b,
    }
}
