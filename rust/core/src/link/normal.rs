//! The normal distribution, through Mills' ratio M(x) = (1 - Phi(x)) / phi(x).

use super::{IntervalProbability, Link, OPEN, Shortcut, Span};
use crate::lanes::{V, exp, limit, polynomial, splat};
use fearless_simd::{mask64x8, prelude::*};

/// 1 / sqrt(2 pi).
pub const PEAK: f64 = 0.3989422804014327;
/// Two denominators of `mills` are multiplied together, and must not overflow.
const MILLS_LIMIT: f64 = 1e14;

/// Beyond this many standard deviations the density underflows.
pub const LAST_NORMAL: f64 = 39.0;

/// Where half the width, times the distance from zero if above one, is below this, a difference
/// of tails would lose two digits and the series about the midpoint loses none.
const NARROW: f64 = 0.04;

/// M(x) for x >= 0 as numerator and denominator: a minimax fit with relative error 4e-16.
#[inline(always)]
pub fn mills<S: Simd>(x: V<S>) -> (V<S>, V<S>) {
    const ABOVE: [f64; 10] = [
        254042.13897695616,
        407964.557990424,
        322868.97560270614,
        162280.62840768686,
        56607.674469277954,
        14167.788680332245,
        2546.348987912863,
        318.3823177524333,
        25.37043780111811,
        1.0,
    ];
    const BELOW: [f64; 11] = [
        202696.3004830492,
        487236.87086259277,
        545022.7972697234,
        374637.46394357213,
        175821.66060241766,
        59103.28233813198,
        14484.171002880874,
        2571.7194256577222,
        319.3823177527637,
        25.370437801117447,
        1.0,
    ];
    let x = x.min(MILLS_LIMIT);
    (polynomial(x, &ABOVE), polynomial(x, &BELOW))
}

/// The standard normal distribution.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Normal;

impl Link for Normal {
    const DECAYS: bool = false;
    const HAS_POINTS: bool = true;
    const SHORTCUT: Shortcut = Shortcut::Normal;

    #[inline(always)]
    fn interval<S: Simd>(self, z: V<S>, span: &Span<S>) -> IntervalProbability<S> {
        let is_point = span.side.simd_eq(0.0);
        if is_point.all_true() {
            return point(z, span.w);
        }
        let a = z * span.side;
        let mut prob;
        if (span.w.simd_ge(OPEN) | is_point).all_true() {
            prob = above(a);
        } else {
            let half = span.w * 0.5;
            let is_narrow = (half * (a + half).abs().max(1.0)).simd_lt(NARROW) & !is_point;
            prob = wide(a, span.w);
            if is_narrow.any_true() {
                prob = blend(is_narrow, narrow(a + half, half), prob);
            }
        }
        prob = prob.mirror(span.side);
        if is_point.any_true() { blend(is_point, point(z, span.w), prob) } else { prob }
    }

    #[inline(always)]
    fn tails<S: Simd>(self, z: V<S>) -> (V<S>, V<S>) {
        let (above, below) = mills(z.abs());
        let small = self.density(z).0 * (above / below);
        let large = 1.0 - small;
        let negative = z.simd_lt(0.0);
        (negative.select(small, large), negative.select(large, small))
    }

    #[inline(always)]
    fn density<S: Simd>(self, z: V<S>) -> (V<S>, V<S>) {
        // The rounding of z^2 alone would cost two digits in the far tail.
        let z_held = limit(z, -40.0, 40.0);
        let square = z_held * z_held;
        let lost = z_held.mul_sub_precise(z_held, square);
        (exp(square * -0.5) * lost.mul_add(-0.5 * PEAK, PEAK), -z)
    }
}

#[inline(always)]
fn point<S: Simd>(z: V<S>, w: V<S>) -> IntervalProbability<S> {
    let zero = splat(z.simd, 0.0);
    let over_w = 1.0 / w;
    IntervalProbability {
        factor: w * PEAK,
        exponent: z * z * -0.5,
        z: -z,
        w: over_w,
        zz: splat(z.simd, -1.0),
        zw: zero,
        ww: -over_w * over_w,
        zzz: zero,
        zzw: zero,
    }
}

/// The interval from `a` to infinity.
#[inline(always)]
pub fn above<S: Simd>(a: V<S>) -> IntervalProbability<S> {
    let (top, bottom) = mills(a.abs());
    let zero = splat(a.simd, 0.0);
    let (factor, exponent, hazard) = from_near_bound(a, top / bottom, zero);
    from_ratios(factor, exponent, (a, hazard), (zero, zero))
}

/// The interval from `a` to `a + w`, mirrored so that its nearer bound is the lower.
#[inline(always)]
fn wide<S: Simd>(a: V<S>, w: V<S>) -> IntervalProbability<S> {
    let b = a + w;
    let mirrored = (a + b).simd_lt(0.0);
    let near = mirrored.select(-b, a);
    let far = mirrored.select(-a, b);
    let fall = exp(w * (near + far) * -0.5);
    let (top_near, bottom_near) = mills(near.abs());
    let (top_far, bottom_far) = mills(far);
    let over = 1.0 / (bottom_near * bottom_far);
    let (factor, exponent, at_near) =
        from_near_bound(near, top_near * bottom_far * over, fall * top_far * bottom_near * over);
    let at_far = at_near * fall;
    let at_a = mirrored.select(at_far, at_near);
    let at_b = mirrored.select(at_near, at_far);
    from_ratios(factor, exponent, (a, at_a), (b, at_b))
}

/// Factor, exponent and phi(near) / P, from the tails beyond each bound in units of phi(near).
#[inline(always)]
fn from_near_bound<S: Simd>(near: V<S>, tail: V<S>, far_tail: V<S>) -> (V<S>, V<S>, V<S>) {
    let holds_zero = near.simd_lt(0.0);
    let exponent = near * near * -0.5;
    let density = holds_zero.select(exp(exponent) * PEAK, splat(near.simd, PEAK));
    let factor =
        holds_zero.select((-density).mul_add(tail + far_tail, 1.0), (tail - far_tail) * PEAK);
    (factor, holds_zero.select(splat(near.simd, 0.0), exponent), density / factor)
}

/// The derivatives, from each bound and the density there over the probability.
#[inline(always)]
fn from_ratios<S: Simd>(
    factor: V<S>,
    exponent: V<S>,
    (a, at_a): (V<S>, V<S>),
    (b, at_b): (V<S>, V<S>),
) -> IntervalProbability<S> {
    let slope_a = a * at_a;
    let slope_b = b * at_b;
    let second_a = a.mul_sub(slope_a, at_a);
    let second_b = b.mul_sub(slope_b, at_b);
    let z = at_b - at_a;
    let second = slope_a - slope_b;
    let zz = (-z).mul_add(z, second);
    let zw = -at_b.mul_add(z, slope_b);
    IntervalProbability {
        factor,
        exponent,
        z,
        w: at_b,
        // A truncated normal's variance less one, which rounding could push out of range.
        zz: limit(zz, -1.0, 0.0),
        zw,
        ww: -at_b.mul_add(at_b, slope_b),
        zzz: second_b - second_a - z * zz.mul_add(2.0, second),
        zzw: second_b - z * zw * 2.0 - second * at_b,
    }
}

/// ln P = ln(2h phi(m)) + G, with G = h^2 (m^2 - 1) / 6 - h^4 (m^4 + 4 m^2 - 2) / 180 + ...
#[inline(always)]
fn narrow<S: Simd>(m: V<S>, h: V<S>) -> IntervalProbability<S> {
    let m2 = m * m;
    let h2 = h * h;
    let over_w = 0.5 / h;
    let g2 = (m2 - 1.0) * (1.0 / 6.0);
    let g4 = ((m2 + 4.0) * m2 - 2.0) * (-1.0 / 180.0);
    let g6 = (((m2 + 6.0) * m2 + 3.0) * m2 - 1.0) * (1.0 / 2835.0);
    let g4_m = (m2 + 2.0) * m * (-1.0 / 45.0);
    let g4_mm = (m2 * 3.0 + 2.0) * (-1.0 / 45.0);
    let z = h2 * (m * (1.0 / 3.0) + h2 * g4_m) - m;
    let zz = h2 * (h2 * g4_mm + 1.0 / 3.0) - 1.0;
    let zzz = h2 * h2 * m * (-2.0 / 15.0);
    let g_h = h * (g2 * 2.0 + h2 * g4 * 4.0);
    let g_hh = g2 * 2.0 + h2 * g4 * 12.0;
    let g_mh = h * (m * (2.0 / 3.0) + h2 * g4_m * 4.0);
    let g_mmh = h * (h2 * g4_mm * 4.0 + 2.0 / 3.0);
    // Widening moves both the midpoint and the half-width by one half.
    IntervalProbability {
        factor: h * (2.0 * PEAK),
        exponent: h2 * (g2 + h2 * (g4 + h2 * g6)) - m2 * 0.5,
        z,
        w: over_w + (z + g_h) * 0.5,
        zz,
        zw: (zz + g_mh) * 0.5,
        ww: (zz + g_mh * 2.0 + g_hh) * 0.25 - over_w * over_w,
        zzz,
        zzw: (zzz + g_mmh) * 0.5,
    }
}

#[inline(always)]
fn blend<S: Simd>(
    mask: mask64x8<S>,
    yes: IntervalProbability<S>,
    no: IntervalProbability<S>,
) -> IntervalProbability<S> {
    IntervalProbability {
        factor: mask.select(yes.factor, no.factor),
        exponent: mask.select(yes.exponent, no.exponent),
        z: mask.select(yes.z, no.z),
        w: mask.select(yes.w, no.w),
        zz: mask.select(yes.zz, no.zz),
        zw: mask.select(yes.zw, no.zw),
        ww: mask.select(yes.ww, no.ww),
        zzz: mask.select(yes.zzz, no.zzz),
        zzw: mask.select(yes.zzw, no.zzw),
    }
}
