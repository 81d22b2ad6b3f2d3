//! Bounded rows at given parameters, in the form that the inner loops read.

use crate::ahead::Ahead;
use crate::lanes::{LANES, V, decay, exp_in_range, level};
use crate::link::{AnyLink, OPEN, Odds, Span};
use fearless_simd::{dispatch, prelude::*};
use std::ops::Range;

/// A range of rows at given parameters and no random effects, in standard units. The columns end
/// in harmless rows, so that a whole vector can be read from any real one.
#[derive(Default)]
pub struct Prepared {
    pub rows: Range<usize>,
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    pub side: Vec<f64>,
    pub left: Vec<f64>,
    pub gone: Vec<f64>,
    /// 1 / sigma.
    pub precision: Vec<f64>,
    pub weight: Vec<f64>,
    pub scaled: bool,
    pub weighted: bool,
    /// The rows as `Odds`, field by field, once `separate` has found that they can be.
    pub odds: [Vec<f64>; 3],
    pub separated: bool,
    /// The columns of the rows that follow, to fetch while these are worked on.
    pub ahead: Ahead,
}

impl Prepared {
    /// Divide by sigma, whose logarithm is in `precision`. False if any row is then impossible.
    #[inline(always)]
    pub(crate) fn standardize<S: Simd>(&mut self, simd: S, decays: bool) -> bool {
        let mut possible = true;
        for i in (0..self.z.len()).step_by(LANES) {
            let mut w = whole(simd, &self.w, i);
            if self.scaled {
                let ln_sigma = whole(simd, &self.precision, i);
                possible &= ln_sigma.abs().simd_lt(150.0).all_true();
                let precision = exp_in_range(-ln_sigma);
                precision.store_slice(&mut self.precision[i..i + LANES]);
                (whole(simd, &self.z, i) * precision).store_slice(&mut self.z[i..i + LANES]);
                w *= precision;
            }
            w.min(OPEN).store_slice(&mut self.w[i..i + LANES]);
            if decays {
                let (left, gone) = decay(w);
                left.store_slice(&mut self.left[i..i + LANES]);
                gone.store_slice(&mut self.gone[i..i + LANES]);
            }
        }
        let sound = |all, (z, w): (&f64, &f64)| all & (z.abs() < 1e50) & (*w > 1e-100);
        self.z.iter().zip(&self.w).fold(possible, sound)
    }

    /// Find the odds of rows that will all be shifted alike, where the link has them.
    pub(crate) fn separate(&mut self, link: AnyLink) {
        if !matches!(link, AnyLink::Logistic(_)) || self.scaled || self.weighted {
            return;
        }
        self.odds.iter_mut().for_each(|column| column.resize(self.z.len(), 0.0));
        self.separated = dispatch!(level(), simd => self.fill_odds(simd));
    }

    #[inline(always)]
    fn fill_odds<S: Simd>(&mut self, simd: S) -> bool {
        for i in (0..self.z.len()).step_by(LANES) {
            let Some(odds) = Odds::new(whole(simd, &self.z, i), &self.span(simd, i)) else {
                return false;
            };
            for (x, to) in [odds.near, odds.far, odds.width].into_iter().zip(&mut self.odds) {
                x.store_slice(&mut to[i..i + LANES]);
            }
        }
        true
    }

    #[inline(always)]
    pub(crate) fn span<S: Simd>(&self, simd: S, i: usize) -> Span<S> {
        let decay = (whole(simd, &self.left, i), whole(simd, &self.gone, i));
        Span { side: whole(simd, &self.side, i), w: whole(simd, &self.w, i), decay }
    }
}

/// The vector that starts at row `i` of a prepared column.
#[inline(always)]
pub(crate) fn whole<S: Simd>(simd: S, column: &[f64], i: usize) -> V<S> {
    V::from_slice(simd, &column[i..i + LANES])
}
