//! A normal outcome between two bounds: its probability, truncated mean and censored mean, and the
//! same means of its exponential.

use super::{LN_SCALE, MEAN, MOST_LN_SCALE, Tables, VARIANCE};
use crate::buffer::vectors;
use crate::program::Registers;
use fearless_simd::{dispatch, prelude::*};
use mixedord_core::lanes::{self, V, exp, limit, load, splat};
use mixedord_core::link::{FARTHEST_ANCHOR, IntervalProbability, Link, Normal, OPEN, Span};

/// A width is held above this, so that its reciprocal can be squared.
const NARROWEST: f64 = 1e-150;

/// Which statistic of the interval is wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum Moment {
    Probability,
    /// The probability, or the density where the bounds are equal.
    Likelihood,
    /// The mean, given that the outcome is between the bounds.
    Truncated,
    /// The mean of the outcome after it is moved to the nearer bound if outside them.
    Censored,
    /// The mean of the outcome's exponential, whatever the bounds.
    Lognormal,
    /// As `Truncated` and `Censored`, of the outcome's exponential. The bounds are logarithms.
    TruncatedLognormal,
    CensoredLognormal,
}

/// The probability that a normal variable lies between two bounds.
struct Between<S: Simd> {
    /// The nearer bound and the width, in standard deviations.
    z: V<S>,
    w: V<S>,
    prob: IntervalProbability<S>,
    /// The derivatives of the log probability in the mean and in the standard deviation.
    by_mean: V<S>,
    by_s: V<S>,
}

impl<S: Simd> Between<S> {
    /// With `points`, equal bounds give the density.
    #[inline(always)]
    fn new([a, b]: [V<S>; 2], mean: V<S>, s: V<S>, points: bool) -> Self {
        let one = splat(s.simd, 1.0);
        let low = (a - mean) / s;
        let high = (b - mean) / s;
        let down = high.abs().simd_lt(low.abs());
        let z = limit(down.select(high, low), -FARTHEST_ANCHOR, FARTHEST_ANCHOR);
        let mut side = down.select(-one, one);
        // The width comes from the bounds themselves, to keep its digits when it is narrow.
        let mut w = limit((b - a) / s, NARROWEST, OPEN);
        if points {
            side = a.simd_eq(b).select(splat(s.simd, 0.0), side);
            w = a.simd_eq(b).select(1.0 / s, w);
        }
        let prob = Normal.interval(z, &Span::new::<Normal>(side, w));
        let by_mean = -prob.z / s;
        let by_s = -(z * prob.z + w * prob.w) / s;
        Self { z, w, prob, by_mean, by_s }
    }
}

/// Fill the statistic and its derivatives. `bounds` are the steps that give the two bounds.
pub fn evaluate(
    moment: Moment,
    bounds: [usize; 2],
    from: &Registers,
    tables: &mut Tables,
    rows: usize,
) {
    dispatch!(lanes::level(), simd => moments(simd, moment, bounds, from, tables, rows));
}

#[inline(always)]
fn moments<S: Simd>(
    simd: S,
    moment: Moment,
    bounds: [usize; 2],
    from: &Registers,
    tables: &mut Tables,
    rows: usize,
) {
    let zero = splat(simd, 0.0);
    let far = splat(simd, f64::INFINITY);
    for at in vectors(rows) {
        let mean = tables.predictors.get(simd, MEAN, at);
        let own =
            exp(limit(tables.predictors.get(simd, LN_SCALE, at), -MOST_LN_SCALE, MOST_LN_SCALE)
                * 2.0);
        let s = (own + tables.predictors.get(simd, VARIANCE, at).max(zero)).sqrt();
        let a = load(simd, &from.line(bounds[0])[at..]);
        let b = load(simd, &from.line(bounds[1])[at..]);
        let has_a = a.abs().simd_lt(far);
        let has_b = b.abs().simd_lt(far);
        let a = has_a.select(a, -far);
        let b = has_b.select(b, far);
        let points = moment == Moment::Likelihood;

        // The statistic, and its derivatives in the mean and in s.
        let (value, by_mean, by_s) = match moment {
            Moment::Probability | Moment::Likelihood => {
                let Between { prob, by_mean, by_s, .. } = Between::new([a, b], mean, s, points);
                let p = prob.factor * exp(prob.exponent);
                (p, p * by_mean, p * by_s)
            }
            Moment::Truncated => {
                let Between { z, w, prob, .. } = Between::new([a, b], mean, s, false);
                let inside = mean - s * prob.z;
                (inside.max(a).min(b), prob.zz + 1.0, z * prob.zz + w * prob.zw - prob.z)
            }
            Moment::Censored => {
                let prob = Between::new([a, b], mean, s, false).prob;
                let p = prob.factor * exp(prob.exponent);
                let inside = mean - s * prob.z;
                let below = has_a.select(a * Normal.tails((a - mean) / s).0, zero);
                let above = has_b.select(b * Normal.tails((b - mean) / s).1, zero);
                (p.mul_add(inside, below + above).max(a).min(b), p, -p * prob.z)
            }
            Moment::Lognormal => {
                let value = exp(mean + s * s * 0.5);
                (value, value, value * s)
            }
            // The part of a lognormal mean that lies between the bounds is the whole mean times
            // their probability under a normal that is moved up by its variance.
            Moment::TruncatedLognormal => {
                let plain = Between::new([a, b], mean, s, false);
                let moved = Between::new([a, b], mean + s * s, s, false);
                let exponent = mean + s * s * 0.5 + (moved.prob.exponent - plain.prob.exponent);
                let value = exp(exponent) * (moved.prob.factor / plain.prob.factor);
                let by_mean = moved.by_mean - plain.by_mean + 1.0;
                let by_s = s + s * moved.by_mean * 2.0 + moved.by_s - plain.by_s;
                (value, value * by_mean, value * by_s)
            }
            Moment::CensoredLognormal => {
                let moved = Between::new([a, b], mean + s * s, s, false);
                let inside = moved.prob.factor * exp(mean + s * s * 0.5 + moved.prob.exponent);
                let below = has_a.select(exp(a) * Normal.tails((a - mean) / s).0, zero);
                let above = has_b.select(exp(b) * Normal.tails((b - mean) / s).1, zero);
                (inside + below + above, inside, inside * s * (moved.by_mean + 1.0))
            }
        };
        tables.values.set(0, at, value);
        if tables.has_derivatives {
            tables.derivatives.set(MEAN, at, by_mean);
            tables.derivatives.set(LN_SCALE, at, by_s * own / s);
            tables.derivatives.set(VARIANCE, at, by_s * 0.5 / s);
        }
    }
}
