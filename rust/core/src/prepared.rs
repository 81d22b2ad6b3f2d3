//! Cumulative-link rows at given parameters, in the form that the inner loops read.

use crate::lanes::{LANES, V, decay, exp_in_range, level};
use crate::link::{AnyLink, OPEN, Odds, Shortcut, Span};
use crate::prefetch::Prefetcher;
use fearless_simd::{dispatch, prelude::*};
use std::ops::Range;

/// Parameters count as impossible beyond these, where powers of a row's terms could overflow.
const MOST_LN_SIGMA: f64 = 150.0;
const FARTHEST: f64 = 1e50;
const NARROWEST: f64 = 1e-100;

/// A range of rows at given parameters and no random effects, in standard units. The columns end
/// in harmless rows, so that a whole vector can be read from any real one.
#[derive(Default)]
pub struct Prepared {
    pub rows: Range<usize>,
    /// Each row's anchor. The next four are the fields of its `Span`.
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    pub side: Vec<f64>,
    pub exp_neg_w: Vec<f64>,
    pub complement: Vec<f64>,
    /// 1 / sigma.
    pub inverse_sigma: Vec<f64>,
    pub weight: Vec<f64>,
    /// Whether there is a scale equation, and whether there are weights.
    pub scaled: bool,
    pub weighted: bool,
    /// The rows as `Odds`, field by field, once `factor_out_odds` has found that they can be.
    pub odds: [Vec<f64>; 3],
    pub factored: bool,
    /// The columns of the rows that follow, to fetch while these are worked on.
    pub ahead: Prefetcher,
}

impl Prepared {
    /// Divide by sigma, whose logarithm is in `inverse_sigma`. False if any row is then impossible.
    #[inline(always)]
    pub(crate) fn standardize<S: Simd>(&mut self, simd: S, decays: bool) -> bool {
        let mut possible = true;
        for i in (0..self.z.len()).step_by(LANES) {
            let mut w = whole(simd, &self.w, i);
            if self.scaled {
                let ln_sigma = whole(simd, &self.inverse_sigma, i);
                possible &= ln_sigma.abs().simd_lt(MOST_LN_SIGMA).all_true();
                let inverse_sigma = exp_in_range(-ln_sigma);
                inverse_sigma.store_slice(&mut self.inverse_sigma[i..i + LANES]);
                (whole(simd, &self.z, i) * inverse_sigma).store_slice(&mut self.z[i..i + LANES]);
                w = w.simd_ge(OPEN).select(w, w * inverse_sigma);
            }
            w.min(OPEN).store_slice(&mut self.w[i..i + LANES]);
            if decays {
                let (exp_neg_w, complement) = decay(w);
                exp_neg_w.store_slice(&mut self.exp_neg_w[i..i + LANES]);
                complement.store_slice(&mut self.complement[i..i + LANES]);
            }
        }
        let sound = |all, (z, w): (&f64, &f64)| all & (z.abs() < FARTHEST) & (*w > NARROWEST);
        self.z.iter().zip(&self.w).fold(possible, sound)
    }

    /// Find the odds of the rows before any shift, where the link has them.
    pub(crate) fn factor_out_odds(&mut self, link: AnyLink) {
        if link.properties().shortcut != Shortcut::Logistic || self.scaled || self.weighted {
            return;
        }
        self.odds.iter_mut().for_each(|column| column.resize(self.z.len(), 0.0));
        self.factored = dispatch!(level(), simd => self.fill_odds(simd));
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
        let decay = (whole(simd, &self.exp_neg_w, i), whole(simd, &self.complement, i));
        Span { side: whole(simd, &self.side, i), w: whole(simd, &self.w, i), decay }
    }
}

/// The vector that starts at row `i` of a prepared column.
#[inline(always)]
pub(crate) fn whole<S: Simd>(simd: S, column: &[f64], i: usize) -> V<S> {
    V::from_slice(simd, &column[i..i + LANES])
}
