//! Logistic intervals that are shifted by a random part u, with the exponentials taken out.
//!
//! For the interval from a + u to b + u, with g = 1 - e^(a - b),
//!
//! ```text
//! 1 / P = 1 + 2 e^(a - b) / g  +  (e^a / g) e^u  +  (e^-b / g) e^-u
//! ```
//!
//! Every term is positive, so no digits are lost. Where all rows share u, a row and node cost two
//! multiplications. Where each has its own, e^u / P is a quadratic in e^u, which needs no division.
//!
//! P is equation 4 of docs/methods.md.

use super::{IntervalProbability, Span};
use crate::lanes::{V, exp_in_range, splat};
use fearless_simd::prelude::*;

/// With anchors and shifts below the first and g above the second, 1 / P is below 1e36.
const REACH: f64 = 30.0;
const NARROWEST: f64 = 1e-9;

/// The three coefficients, of an interval mirrored so that it reaches up from its anchor.
#[derive(Clone, Copy)]
pub struct Odds<S: Simd> {
    pub near: V<S>,
    pub far: V<S>,
    pub width: V<S>,
}

/// `e^u` and `e^-u`.
pub struct Shift<S: Simd>([V<S>; 2]);

impl<S: Simd> Shift<S> {
    /// None where it is too large.
    #[inline(always)]
    pub fn new(u: V<S>) -> Option<Self> {
        if !u.abs().simd_lt(REACH).all_true() {
            return None;
        }
        let up = exp_in_range(u);
        Some(Self([up, 1.0 / up]))
    }
}

impl<S: Simd> Odds<S> {
    /// How many values of `reciprocal` may be multiplied together without overflow.
    pub const FACTORS: usize = 8;

    /// How many values of `quadratic` may be. Each lies between 1e-14 and 1e49.
    pub const QUADRATICS: usize = 4;

    /// The largest shift that may be given, either way.
    pub const REACH: f64 = REACH;

    /// None where an interval is too far out or too narrow.
    #[inline(always)]
    pub fn new(z: V<S>, span: &Span<S>) -> Option<Self> {
        let (exp_neg_w, complement) = span.decay;
        if !(z.abs().simd_lt(REACH) & complement.simd_gt(NARROWEST)).all_true() {
            return None;
        }
        let odds = exp_in_range(z * span.side);
        let over = 1.0 / (odds * complement);
        Some(Self {
            near: over * odds * odds,
            far: over * exp_neg_w,
            width: over * odds * exp_neg_w,
        })
    }

    /// The terms in `e^u` and `e^-u`, for lanes that share a `Span::side`.
    #[inline(always)]
    fn terms(&self, side: f64, shift: &Shift<S>) -> (V<S>, V<S>) {
        let down = usize::from(side.is_sign_negative());
        (self.near * shift.0[down], self.far * shift.0[1 - down])
    }

    /// 1 / P.
    #[inline(always)]
    pub fn reciprocal(&self, side: f64, shift: &Shift<S>) -> V<S> {
        let (near, far) = self.terms(side, shift);
        self.width.mul_add(2.0, 1.0) + near + far
    }

    /// P and the derivatives of its logarithm.
    #[inline(always)]
    pub fn probability(&self, side: f64, shift: &Shift<S>) -> IntervalProbability<S> {
        let (near, far) = self.terms(side, shift);
        let odds_a = near + self.width;
        let odds_b = far + self.width;
        let factor = 1.0 / (odds_a + odds_b + 1.0);
        self.with_tails(side, odds_a * factor, factor, odds_b * factor)
    }

    /// `grown` / P, where `grown` is e to the shift times `Span::side`.
    #[inline(always)]
    pub fn quadratic(&self, grown: V<S>) -> V<S> {
        self.near.mul_add(grown, self.width.mul_add(2.0, 1.0)).mul_add(grown, self.far)
    }

    /// `probability`, from the `grown` of `quadratic`.
    #[inline(always)]
    pub fn probability_at(&self, side: f64, grown: V<S>) -> IntervalProbability<S> {
        let below = self.near.mul_add(grown, self.width) * grown;
        let above = self.width.mul_add(grown, self.far);
        let over = 1.0 / (below + above + grown);
        self.with_tails(side, below * over, grown * over, above * over)
    }

    /// From the probabilities below the interval, in it and above it.
    #[inline(always)]
    fn with_tails(
        &self,
        side: f64,
        below_a: V<S>,
        factor: V<S>,
        above_b: V<S>,
    ) -> IntervalProbability<S> {
        let width = self.width;
        let over_complement = width + 1.0;
        let a = (below_a, above_b + factor);
        let b = (below_a + factor, above_b);
        let exponent = splat(factor.simd, 0.0);
        IntervalProbability {
            factor,
            exponent,
            ..super::logistic::derivatives(a, b, width, over_complement)
        }
        .mirror(splat(factor.simd, side))
    }
}
