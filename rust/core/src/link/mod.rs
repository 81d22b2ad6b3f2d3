//! The error distributions: the probability of an interval, and the derivatives of its logarithm.

mod gumbel;
mod logistic;
pub mod normal;
mod odds;

pub use gumbel::Gumbel;
pub use logistic::Logistic;
pub use normal::Normal;
pub use odds::{Odds, Shift};

use crate::lanes::{V, decay, exp, ln, ln_1p, splat};
use fearless_simd::prelude::*;

/// A width from which an interval counts as open at its far end.
pub const OPEN: f64 = 1e100;

/// Which way an interval reaches from its anchor `z`, and how far, in standard units.
///
/// Anchor and width, unlike two bounds, keep their digits when the interval is narrow, and a
/// random effect moves the anchor alone.
#[derive(Clone, Copy)]
pub struct Span<S: Simd> {
    /// 1 for [z, z + w] and -1 for [z - w, z]. 0, for the normal only, is `w` times the density.
    pub side: V<S>,
    /// In (0, OPEN].
    pub w: V<S>,
    /// `e^-w` and `1 - e^-w`, where the link has `DECAYS`.
    pub decay: (V<S>, V<S>),
}

impl<S: Simd> Span<S> {
    #[inline(always)]
    pub fn new<L: Link>(side: V<S>, w: V<S>) -> Self {
        let w = w.min(OPEN);
        Self { side, w, decay: if L::DECAYS { decay(w) } else { (w, w) } }
    }
}

/// A probability `factor * e^exponent`, and the derivatives of its logarithm in `z` and `w`.
/// The factor stays above 1e-150 times the width. Whatever a caller does not read is compiled out.
#[derive(Clone, Copy)]
pub struct IntervalProbability<S: Simd> {
    pub factor: V<S>,
    pub exponent: V<S>,
    pub z: V<S>,
    pub w: V<S>,
    pub zz: V<S>,
    pub zw: V<S>,
    pub ww: V<S>,
    pub zzz: V<S>,
    pub zzw: V<S>,
}

impl<S: Simd> IntervalProbability<S> {
    #[inline(always)]
    pub fn ln(&self) -> V<S> {
        ln(self.factor) + self.exponent
    }

    /// The same probability as a function of `sign * z`.
    #[inline(always)]
    fn mirror(self, sign: V<S>) -> Self {
        Self { z: self.z * sign, zw: self.zw * sign, zzz: self.zzz * sign, ..self }
    }
}

pub trait Link: Copy + Send + Sync {
    /// Whether `interval` reads `Span::decay`.
    const DECAYS: bool;

    fn decays(self) -> bool {
        Self::DECAYS
    }

    fn interval<S: Simd>(self, z: V<S>, span: &Span<S>) -> IntervalProbability<S>;

    /// `(F(z), 1 - F(z))`, each with full relative accuracy.
    fn tails<S: Simd>(self, z: V<S>) -> (V<S>, V<S>);

    /// The density and its slope over it, `(f, f' / f)`.
    fn density<S: Simd>(self, z: V<S>) -> (V<S>, V<S>);

    /// `ln(F(upper) - F(lower))` for `lower < upper`, either of which may be infinite.
    #[inline(always)]
    fn ln_between<S: Simd>(self, lower: V<S>, upper: V<S>) -> V<S> {
        let inside = self.between(lower, upper).ln();
        // Near a probability of one, the digits are in what lies outside.
        let outside = self.tails(lower).0 + self.tails(upper).1;
        outside.simd_lt(0.5).select(ln_1p(-outside), inside)
    }

    /// `F(upper) - F(lower)` for `lower < upper`, either of which may be infinite.
    #[inline(always)]
    fn probability<S: Simd>(self, lower: V<S>, upper: V<S>) -> V<S> {
        let prob = self.between(lower, upper);
        prob.factor * exp(prob.exponent)
    }

    /// The interval between two bounds, anchored at the one nearer to zero.
    #[inline(always)]
    fn between<S: Simd>(self, lower: V<S>, upper: V<S>) -> IntervalProbability<S> {
        let down = upper.abs().simd_lt(lower.abs());
        let one = splat(lower.simd, 1.0);
        let anchor = down.select(upper, lower).max(-0.25 * OPEN);
        self.interval(anchor, &Span::new::<Self>(down.select(-one, one), upper - lower))
    }
}

/// A link chosen at run time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AnyLink {
    Logistic(Logistic),
    Normal(Normal),
    Gumbel(Gumbel),
}

impl AnyLink {
    pub fn named(name: &str) -> crate::Result<Self> {
        match name {
            "logit" => Ok(Self::Logistic(Logistic)),
            "probit" => Ok(Self::Normal(Normal)),
            "cloglog" => Ok(Self::Gumbel(Gumbel::MINIMUM)),
            "loglog" => Ok(Self::Gumbel(Gumbel::MAXIMUM)),
            _ => Err(crate::Error::Invalid(format!("There is no link called {name:?}."))),
        }
    }

    /// `F(lower)`, `1 - F(upper)`, the probability between, and its logarithm.
    pub fn describe(self, lower: f64, upper: f64) -> [f64; 4] {
        fearless_simd::dispatch!(crate::lanes::level(), simd => crate::with_link!(self, link => {
            let a = splat(simd, lower);
            let b = splat(simd, upper);
            let inside = link.probability(a, b);
            let ln_inside = link.ln_between(a, b);
            [link.tails(a).0[0], link.tails(b).1[0], inside[0], ln_inside[0]]
        }))
    }
}

/// Evaluate `$body` with `$link` bound to the concrete type inside an `AnyLink`.
#[macro_export]
macro_rules! with_link {
    ($any:expr, $link:ident => $body:expr) => {
        match $any {
            $crate::link::AnyLink::Logistic($link) => $body,
            $crate::link::AnyLink::Normal($link) => $body,
            $crate::link::AnyLink::Gumbel($link) => $body,
        }
    };
}
