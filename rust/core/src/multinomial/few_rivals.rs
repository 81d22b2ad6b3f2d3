//! The probit row with one or two rivals, where the integral over the chosen outcome's error has a
//! much cheaper form. A lead over a rival, divided by sqrt(2), bounds a standard normal, and two
//! such normals have a correlation of 1/2.

use super::Probability;
use crate::lanes::{V, exp, splat};
use crate::link::normal::above;
use crate::link::{Link, Normal};
use fearless_simd::prelude::*;
use std::f64::consts::FRAC_1_SQRT_2;

/// sin(angle) and the weight over 2 pi, of the Gauss-Legendre rule on angles from 0 to asin(1/2).
const ANGLES: [(f64, f64); 8] = [
    (0.010395903993345348, 0.004217855678765711),
    (0.05320745434988296, 0.009265876435557268),
    (0.12389614199596165, 0.013071110244911954),
    (0.21215175329714947, 0.015111824307431736),
    (0.3048895590066376, 0.015111824307431736),
    (0.38885038907964914, 0.013071110244911954),
    (0.45321273293057085, 0.009265876435557268),
    (0.49096986361144923, 0.004217855678765711),
];
/// Above this bound, that rule has a relative error below 1e-10.
const LOWEST: f64 = -5.5;
/// A higher bound is as good as infinite.
const HIGHEST: f64 = 30.0;
/// 1 / sqrt(1 - 1/4).
const OVER_CONDITIONAL_SD: f64 = 1.1547005383792517;

/// The probability at these leads, or none if they need the general rule. With `derive`, it fills
/// the derivatives of its logarithm in the leads.
#[inline(always)]
pub fn probability<S: Simd>(
    leads: &[V<S>],
    derive: bool,
    first: &mut [V<S>],
    second: &mut [V<S>],
) -> Option<Probability<S>> {
    match *leads {
        [lead] => {
            let prob = above(lead * -FRAC_1_SQRT_2);
            first[0] = prob.z * -FRAC_1_SQRT_2;
            second[0] = prob.zz * 0.5;
            Some(Probability { factor: prob.factor, exponent: prob.exponent })
        }
        [one, other] => {
            let h = (one * FRAC_1_SQRT_2).min(HIGHEST);
            let k = (other * FRAC_1_SQRT_2).min(HIGHEST);
            if !h.min(k).simd_gt(LOWEST).all_true() {
                return None;
            }
            let factor = bivariate(h, k);
            if derive {
                derive_bivariate(h, k, factor, first, second);
            }
            Some(Probability { factor, exponent: splat(h.simd, 0.0) })
        }
        _ => None,
    }
}

/// The probability under independence, plus the integral of the density over the correlation.
/// Both are positive, so no digits cancel.
#[inline(always)]
fn bivariate<S: Simd>(h: V<S>, k: V<S>) -> V<S> {
    let product = h * k;
    let squares = h.mul_add(h, k * k) * -0.5;
    let mut total = Normal.tails(h).0 * Normal.tails(k).0;
    for (sine, weight) in ANGLES {
        let exponent = product.mul_add(sine, squares) * (1.0 / (1.0 - sine * sine));
        total = exp(exponent).mul_add(weight, total);
    }
    total
}

#[inline(always)]
fn derive_bivariate<S: Simd>(
    h: V<S>,
    k: V<S>,
    prob: V<S>,
    first: &mut [V<S>],
    second: &mut [V<S>],
) {
    let over = 1.0 / prob;
    let k_given_h = h.mul_add(-0.5, k) * OVER_CONDITIONAL_SD;
    let h_given_k = k.mul_add(-0.5, h) * OVER_CONDITIONAL_SD;
    let at_h = Normal.density(h).0 * over;
    let by_h = at_h * Normal.tails(k_given_h).0;
    let by_k = Normal.density(k).0 * over * Normal.tails(h_given_k).0;
    let by_both = at_h * Normal.density(k_given_h).0 * OVER_CONDITIONAL_SD;
    first[0] = by_h * FRAC_1_SQRT_2;
    first[1] = by_k * FRAC_1_SQRT_2;
    second[0] = by_h.mul_add(h + by_h, by_both * 0.5) * -0.5;
    second[1] = (by_both - by_h * by_k) * 0.5;
    second[2] = by_k.mul_add(k + by_k, by_both * 0.5) * -0.5;
}
