//! A normal outcome between two bounds: its probability, truncated mean and censored mean.

use super::{LN_SCALE, MEAN, MOST_LN_SCALE, Tables, VARIANCE};
use crate::buffer::vectors;
use crate::program::Registers;
use fearless_simd::{dispatch, prelude::*};
use mixedord_core::lanes::{self, exp, limit, load, splat};
use mixedord_core::link::{FARTHEST_ANCHOR, Link, Normal, OPEN, Span};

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
    let one = splat(simd, 1.0);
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
        let low = (a - mean) / s;
        let high = (b - mean) / s;

        // The width comes from the bounds themselves, to keep its digits when it is narrow.
        let down = high.abs().simd_lt(low.abs());
        let z = limit(down.select(high, low), -FARTHEST_ANCHOR, FARTHEST_ANCHOR);
        let mut side = down.select(-one, one);
        let mut w = limit((b - a) / s, NARROWEST, OPEN);
        if moment == Moment::Likelihood {
            side = a.simd_eq(b).select(zero, side);
            w = a.simd_eq(b).select(1.0 / s, w);
        }
        let prob = Normal.interval(z, &Span::new::<Normal>(side, w));
        let p = prob.factor * exp(prob.exponent);
        let inside = mean - s * prob.z;

        // The statistic, and its derivatives in the mean and in s.
        let (value, by_mean, by_s) = match moment {
            Moment::Probability | Moment::Likelihood => {
                (p, -p * prob.z / s, -p * (z * prob.z + w * prob.w) / s)
            }
            Moment::Truncated => {
                (inside.max(a).min(b), prob.zz + 1.0, z * prob.zz + w * prob.zw - prob.z)
            }
            Moment::Censored => {
                let below = has_a.select(a * Normal.tails(low).0, zero);
                let above = has_b.select(b * Normal.tails(high).1, zero);
                (p.mul_add(inside, below + above).max(a).min(b), p, -p * prob.z)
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
