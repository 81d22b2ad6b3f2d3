//! A normal outcome between two bounds: its probability, truncated mean and censored mean.

use super::{LN_SCALE, MEAN, Tables, VARIANCE};
use crate::program::Registers;
use crate::sheet::vectors;
use fearless_simd::{dispatch, prelude::*};
use mixedord_core::lanes::{self, exp, limit, load, splat};
use mixedord_core::link::{Link, Normal, OPEN, Span};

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
    let (zero, one, far) = (splat(simd, 0.0), splat(simd, 1.0), splat(simd, f64::INFINITY));
    for at in vectors(rows) {
        let mean = tables.indices.get(simd, MEAN, at);
        let own = exp(limit(tables.indices.get(simd, LN_SCALE, at), -300.0, 300.0) * 2.0);
        let s = (own + tables.indices.get(simd, VARIANCE, at).max(zero)).sqrt();
        let (a, b) =
            (load(simd, &from.line(bounds[0])[at..]), load(simd, &from.line(bounds[1])[at..]));
        let (has_a, has_b) = (a.abs().simd_lt(far), b.abs().simd_lt(far));
        let (a, b) = (has_a.select(a, -far), has_b.select(b, far));
        let (low, high) = ((a - mean) / s, (b - mean) / s);

        // The width comes from the bounds themselves, to keep its digits when it is narrow.
        let down = high.abs().simd_lt(low.abs());
        let z = limit(down.select(high, low), -0.25 * OPEN, 0.25 * OPEN);
        let (mut side, mut w) = (down.select(-one, one), limit((b - a) / s, 1e-150, OPEN));
        if moment == Moment::Likelihood {
            (side, w) = (a.simd_eq(b).select(zero, side), a.simd_eq(b).select(1.0 / s, w));
        }
        let jet = Normal.interval(z, &Span::new::<Normal>(side, w));
        let (p, inside) = (jet.factor * exp(jet.exponent), mean - s * jet.z);

        // The statistic, and its slopes in the mean and in s.
        let (value, by_mean, by_s) = match moment {
            Moment::Probability | Moment::Likelihood => {
                (p, -p * jet.z / s, -p * (z * jet.z + w * jet.w) / s)
            }
            Moment::Truncated => {
                (inside.max(a).min(b), jet.zz + 1.0, z * jet.zz + w * jet.zw - jet.z)
            }
            Moment::Censored => {
                let below = has_a.select(a * Normal.tails(low).0, zero);
                let above = has_b.select(b * Normal.tails(high).1, zero);
                (p.mul_add(inside, below + above).max(a).min(b), p, -p * jet.z)
            }
        };
        tables.values.set(0, at, value);
        if tables.has_slopes {
            tables.slopes.set(MEAN, at, by_mean);
            tables.slopes.set(LN_SCALE, at, by_s * own / s);
            tables.slopes.set(VARIANCE, at, by_s * 0.5 / s);
        }
    }
}
