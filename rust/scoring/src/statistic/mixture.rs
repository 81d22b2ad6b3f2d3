//! G(a) = Pr(error + spread * Z <= a) for a standard normal Z, with G' and G''.
//!
//! The trapezoid rule converges geometrically here: for an integrand that is analytic within `d`
//! of the real line, the relative error of step `h` is about exp(d^2 / 2 - 2 pi d / h). Unlike
//! Gauss-Hermite nodes, its nodes can follow the mass into a far tail. G is returned as the tail
//! on the side of `a`, negated if that is the upper one.

use fearless_simd::{dispatch, prelude::*};
use mixedord_core::lanes::{self, LANES, V, exp, splat};
use mixedord_core::link::normal::{LAST_NORMAL, PEAK};
use mixedord_core::link::{AnyLink, Link, Logistic, Normal};
use mixedord_core::with_link;
use std::f64::consts::TAU;

/// Steps are chosen for an error of e to minus this.
const ACCURACY: f64 = 32.0;
/// The normal density is negligible beyond this.
const REACH: f64 = 7.6;
/// A log-concave tail is at most exponential, and so underflows by about here.
const LAST_EXPONENTIAL: f64 = 750.0;
/// 1 / h^2 for each unit of curvature. A normal peak needs `ACCURACY / (2 pi^2)`, or 1.6.
const NODES_PER_CURVATURE: f64 = 2.5;
/// A term this small beside the sum so far ends the walk.
const NEGLIGIBLE: f64 = 1e-15;
/// Above this spread, integrating over the error takes fewer nodes than integrating over Z.
pub const MOST_TABULATED: f64 = 5.0;

/// The step in Z, where the error's distribution is analytic within `strip` of the real line.
#[inline(always)]
fn step(strip: f64, spread: f64) -> f64 {
    let d = (strip / spread).min((2.0 * ACCURACY).sqrt());
    TAU * d / (ACCURACY + 0.5 * d * d)
}

/// Nodes for a logistic error, with a rule in each lane. They serve every `a`, since the
/// integrand of the lower tail peaks between -spread and 0.
#[derive(Default)]
pub struct LogisticRule {
    spreads: [f64; LANES],
    /// The weight, and e^(spread z).
    nodes: Vec<[[f64; LANES]; 2]>,
}

impl LogisticRule {
    /// Find the nodes for these spreads, unless they are those of the last call.
    #[inline(always)]
    pub fn prepare<S: Simd>(&mut self, spread: V<S>) {
        if spread.to_array() == self.spreads {
            return;
        }
        self.spreads = spread.to_array();
        self.nodes.clear();
        let h = V::load_array(
            spread.simd,
            self.spreads.map(|spread| step(Logistic::ANALYTIC_STRIP, spread)),
        );
        loop {
            let z = h.mul_add(-(self.nodes.len() as f64), REACH);
            let inside = (z + spread + h).simd_gt(-REACH);
            if !inside.any_true() {
                break;
            }
            let weight = inside.select(exp(z * z * -0.5) * h * PEAK, splat(z.simd, 0.0));
            let odds = inside.select(exp(z * spread), splat(z.simd, 1.0));
            self.nodes.push([weight.to_array(), odds.to_array()]);
        }
    }

    /// The signed tail, and G' and G'' if `derivatives` are wanted.
    #[inline(always)]
    pub fn integrate<S: Simd>(&self, a: V<S>, derivatives: bool) -> [V<S>; 3] {
        let simd = a.simd;
        let small = exp(-a.abs());
        let [mut tail, mut first, mut second] = [splat(simd, 0.0); 3];
        for [weight, odds] in &self.nodes {
            let odds = V::load_array_ref(simd, odds);
            let over = 1.0 / (small + odds);
            let term = V::load_array_ref(simd, weight) * over;
            tail += term;
            if derivatives {
                let density = term * odds * over;
                first += density;
                second = density.mul_add((odds - small) * over, second);
            }
        }
        let signed = a.simd_lt(0.0).select(small, -small);
        [tail * signed, first * small, second * signed]
    }
}

/// One row of any spread, with the nodes across the lanes.
pub fn integrate(link: AnyLink, a: f64, spread: f64) -> [f64; 3] {
    if a.is_nan() {
        return [a; 3];
    }
    with_link!(link, link => {
        let h = step_for(link, a, spread);
        dispatch!(lanes::level(), simd => walk(simd, link, a, spread, h))
    })
}

/// The step in Z for one row, which is shorter where the link sharpens the integrand's peak.
fn step_for<L: Link>(link: L, a: f64, spread: f64) -> f64 {
    let h = step(L::ANALYTIC_STRIP, spread);
    match link.mixture_sharpening(a, spread) {
        Some(curvature) => (h.powi(-2) + NODES_PER_CURVATURE * curvature).sqrt().recip(),
        None => h,
    }
}

/// Sum outwards in both directions until the terms, which have one peak, no longer count.
#[inline(always)]
fn walk<S: Simd, L: Link>(simd: S, link: L, a: f64, spread: f64, h: f64) -> [f64; 3] {
    let lower = a < 0.0;
    let over_error = spread > MOST_TABULATED;
    let (h, last) = if over_error { (h * spread, LAST_EXPONENTIAL) } else { (h, LAST_NORMAL) };
    let [mut tail, mut first, mut second] = [splat(simd, 0.0); 3];
    for (direction, start) in [(h, 0.0), (-h, 1.0)] {
        let mut count = V::from_fn(simd, |lane| lane as f64) + start;
        while count[0] * h < last {
            let node = count * direction;
            let (error, z) = if over_error {
                (node, (a - node) / spread)
            } else {
                (node.mul_add(-spread, a), node)
            };
            let (density, ratio) = link.density(error);
            let normal_density = Normal.density(z).0;
            let (weight, (below, above), ln_density_slope) = if over_error {
                (density, Normal.tails(z), z * (-1.0 / spread))
            } else {
                (normal_density, link.tails(error), ratio)
            };
            let term = weight * if lower { below } else { above };
            tail += term;
            first = density.mul_add(normal_density, first);
            second = (density * normal_density).mul_add(ln_density_slope, second);
            if term[LANES - 1] < NEGLIGIBLE * tail.reduce_sum() {
                break;
            }
            count += LANES as f64;
        }
    }
    let signed = if lower { h } else { -h };
    let unit = if over_error { h / spread } else { h };
    [tail.reduce_sum() * signed, first.reduce_sum() * unit, second.reduce_sum() * unit]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A link's `ANALYTIC_STRIP` and `mixture_sharpening` must give steps that are short enough.
    #[test]
    fn a_shorter_step_changes_nothing_for_any_link() {
        for &(name, any) in AnyLink::ALL {
            for spread in [0.05, 0.6, 2.0, 4.9, 5.1, 30.0] {
                for a in [-20.0, -4.0, -0.3, 0.0, 1.5, 6.0, 20.0] {
                    let found = integrate(any, a, spread)[0];
                    let finer = with_link!(any, link => dispatch!(lanes::level(), simd => {
                        walk(simd, link, a, spread, step_for(link, a, spread) / 5.0)[0]
                    }));
                    let agrees = (found - finer).abs() <= 1e-11 * finer.abs() + 1e-80;
                    assert!(agrees, "{name} at {a} with spread {spread}: {found:e}, not {finer:e}");
                }
            }
        }
    }
}
