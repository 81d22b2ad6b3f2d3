//! The error distributions: the probability of an interval, and the derivatives of its logarithm.
//!
//! To add a link, implement [`Link`] in a module here and add one line to `registered_links!`.
//!
//! Each is an F of equation 3 of docs/methods.md.

mod gumbel;
mod logistic;
pub mod normal;
mod odds;

pub use odds::{Odds, Shift};

use crate::lanes::{V, decay, exp, ln, ln_1p, splat};
use fearless_simd::prelude::*;

/// A width from which an interval counts as open at its far end, whatever sigma is.
pub const OPEN: f64 = 1e100;
/// An infinite anchor is moved to here, so that an open interval from it still passes zero.
pub const FARTHEST_ANCHOR: f64 = 0.25 * OPEN;

/// Which way an interval reaches from its anchor `z`, and how far, in standard units.
///
/// Anchor and width, unlike two bounds, keep their digits when the interval is narrow, and a
/// random effect moves the anchor alone.
#[derive(Clone, Copy)]
pub struct Span<S: Simd> {
    /// 1 for [z, z + w] and -1 for [z - w, z]. 0, with `Link::HAS_POINTS`, is `w` times the
    /// density.
    pub side: V<S>,
    /// In (0, OPEN].
    pub w: V<S>,
    /// `e^-w` and `1 - e^-w`, where the link has `DECAYS`.
    pub decay: (V<S>, V<S>),
}

impl<S: Simd> Span<S> {
    /// A width above `OPEN` is cut to it.
    #[inline(always)]
    pub fn new<L: Link>(side: V<S>, w: V<S>) -> Self {
        let w = w.min(OPEN);
        Self { side, w, decay: if L::DECAYS { decay(w) } else { (w, w) } }
    }
}

/// A probability `factor * e^exponent`, and the derivatives of its logarithm in `z` and `w`.
/// Each derivative is named by its variables, so `zzw` is twice in `z` and once in `w`.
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
    /// The log probability.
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

/// A distribution for which some callers have a faster formula than the general one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shortcut {
    /// The general formulas serve.
    None,
    /// A normal effect plus this error is one wider normal error.
    Normal,
    /// A random effect multiplies the odds, so exponentials can leave the inner loops.
    Logistic,
}

/// The distribution F of the latent error, in Pr(Y <= k) = F((cut_k - eta) / sigma).
///
/// The mode finders and the quadrature rules assume the following, and `tests/links.rs` checks it
/// for every registered link.
///
/// - The density is log-concave. An interval's log probability is then concave in its position, so
///   the posterior of the random effects has one mode, its precision is positive definite, and a
///   short enough Newton step always gains. The Cauchy and t fail this.
/// - The density is positive and smooth on the whole line, with its median near zero and a spread
///   near one.
/// - `interval` stays finite far into both tails, where the probability itself underflows.
///
/// Every method that takes a vector must be `#[inline(always)]`, as `lanes` explains.
pub trait Link: Copy + Send + Sync {
    /// Whether `interval` reads `Span::decay`. False saves an exponential a row.
    const DECAYS: bool = true;

    /// Whether `interval` takes a `Span::side` of zero, as point data need.
    const HAS_POINTS: bool = false;

    /// The faster formulas that hold for this distribution.
    const SHORTCUT: Shortcut = Shortcut::None;

    /// Roughly the error's variance. It sizes the pieces of a table that checks its own accuracy,
    /// so it bears on speed alone.
    const ROUGH_VARIANCE: f64 = 1.0;

    /// F is analytic and bounded within this distance of the real line. That sets the trapezoid
    /// rule's step in marginal predictions, and too small a value only costs time.
    const ANALYTIC_STRIP: f64 = 0.5;

    /// How much more sharply than the normal density the integrand of Pr(error + spread Z <= a)
    /// peaks in Z, as a second derivative of its logarithm. None if the tails of F are no lighter
    /// than a normal's, since `ANALYTIC_STRIP` then suffices.
    fn mixture_sharpening(self, _a: f64, _spread: f64) -> Option<f64> {
        None
    }

    /// The probability of the interval that reaches from `z` as `span` says, with its derivatives.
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
        let anchor = down.select(upper, lower).max(-FARTHEST_ANCHOR);
        self.interval(anchor, &Span::new::<Self>(down.select(-one, one), upper - lower))
    }
}

/// The one list of links, handed to the macro `$then`. A line holds a type's module and name, and
/// then each of its values under the name that Python uses.
#[doc(hidden)]
#[macro_export]
macro_rules! registered_links {
    ($then:ident $(, $argument:tt)*) => {
        $crate::$then! {
            [$($argument)*]
            logistic::Logistic { "logit" => Logistic }
            normal::Normal { "probit" => Normal }
            gumbel::Gumbel { "cloglog" => Gumbel::MINIMUM, "loglog" => Gumbel::MAXIMUM }
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! define_any_link {
    ([] $($module:ident::$type:ident { $($name:literal => $value:expr),+ })+) => {
        $(pub use $module::$type;)+

        /// A link chosen at run time.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum AnyLink {
            $($type($type)),+
        }

        impl AnyLink {
            /// Every link, with its name.
            pub const ALL: &[(&str, Self)] = &[$($(($name, Self::$type($value))),+),+];
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! match_any_link {
    ([$any:tt $link:ident $body:tt] $($module:ident::$type:ident $values:tt)+) => {
        match $any {
            $($crate::link::AnyLink::$type($link) => $body),+
        }
    };
}

/// Evaluate `$body` with `$link` bound to the concrete type inside an `AnyLink`.
#[macro_export]
macro_rules! with_link {
    ($any:expr, $link:ident => $body:expr) => {
        $crate::registered_links!(match_any_link, $any, $link, $body)
    };
}

registered_links!(define_any_link);

/// A link's constants, for code that holds an `AnyLink`. `Link` says what each means.
#[derive(Clone, Copy)]
pub struct LinkProperties {
    pub decays: bool,
    pub has_points: bool,
    pub shortcut: Shortcut,
    pub rough_variance: f64,
}

impl LinkProperties {
    #[inline]
    fn of<L: Link>(_: L) -> Self {
        Self {
            decays: L::DECAYS,
            has_points: L::HAS_POINTS,
            shortcut: L::SHORTCUT,
            rough_variance: L::ROUGH_VARIANCE,
        }
    }
}

impl AnyLink {
    /// The link that Python calls `name`.
    pub fn named(name: &str) -> crate::Result<Self> {
        match Self::ALL.iter().find(|(known, _)| *known == name) {
            Some(&(_, link)) => Ok(link),
            None => Err(crate::Error::Invalid(format!("There is no link called {name:?}."))),
        }
    }

    /// The constants of its type.
    #[inline]
    pub fn properties(self) -> LinkProperties {
        with_link!(self, link => LinkProperties::of(link))
    }

    /// `F(lower)`, `1 - F(upper)`, the probability between, and its logarithm.
    pub fn describe(self, lower: f64, upper: f64) -> [f64; 4] {
        fearless_simd::dispatch!(crate::lanes::level(), simd => with_link!(self, link => {
            let a = splat(simd, lower);
            let b = splat(simd, upper);
            let inside = link.probability(a, b);
            let ln_inside = link.ln_between(a, b);
            [link.tails(a).0[0], link.tails(b).1[0], inside[0], ln_inside[0]]
        }))
    }
}
