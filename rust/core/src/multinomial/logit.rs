//! The multinomial logit row: Pr(y = k) = e^eta_k / sum_j e^eta_j.

use super::{Choice, Order, Probability};
use crate::lanes::{V, exp, splat};
use crate::likelihood::pair;
use fearless_simd::prelude::*;

/// The probability of the `chosen` outcome at the etas of `choice`, with its derivatives there.
#[inline(always)]
pub fn derive<S: Simd>(chosen: V<S>, order: Order, choice: &mut Choice<S>) -> Probability<S> {
    let zero = splat(chosen.simd, 0.0);
    let rivals = choice.etas.len();
    let mut peak = zero;
    for &eta in &*choice.etas {
        peak = peak.max(eta);
    }
    // The others are summed apart, so that one less the chosen's probability keeps its digits.
    let mut total = exp(-peak);
    let mut others = chosen.simd_eq(rivals as f64).select(zero, total);
    let mut own = zero;
    let shares = &mut *choice.third;
    for (k, (&eta, share)) in choice.etas.iter().zip(&mut *shares).enumerate() {
        let is_chosen = chosen.simd_eq(k as f64);
        *share = exp(eta - peak);
        total += *share;
        others += is_chosen.select(zero, *share);
        own = is_chosen.select(eta, own);
    }
    let over = 1.0 / total;
    if order >= Order::Second {
        for k in 0..rivals {
            let is_chosen = chosen.simd_eq(k as f64);
            shares[k] *= over;
            let rest = is_chosen.select(others * over, 1.0 - shares[k]);
            choice.first[k] = is_chosen.select(rest, -shares[k]);
            let row = &mut choice.second[pair(k, 0)..][..=k];
            for l in 0..k {
                row[l] = shares[k] * shares[l];
            }
            row[k] = -shares[k] * rest;
        }
    }
    if order == Order::Third {
        contract(choice.leverage, shares, choice.etas);
    }
    Probability { factor: over, exponent: own - peak }
}

/// Replace the probabilities p by the derivatives of trace(W (p p' - diag p)). With
/// a_k = 2 (W p)_k - W_kk, they are p_k (a_k - p'a).
#[inline(always)]
fn contract<S: Simd>(leverage: &[V<S>], shares: &mut [V<S>], slopes: &mut [V<S>]) {
    let mut mean = splat(shares[0].simd, 0.0);
    for (k, slope) in slopes.iter_mut().enumerate() {
        *slope = -leverage[pair(k, k)];
        for (l, &share) in shares.iter().enumerate() {
            *slope = (share * 2.0).mul_add(leverage[pair(k, l)], *slope);
        }
        mean = slope.mul_add(shares[k], mean);
    }
    for (share, &slope) in shares.iter_mut().zip(&*slopes) {
        *share *= slope - mean;
    }
}
