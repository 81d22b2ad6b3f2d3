//! The inner loops: a run of rows against one vector of nodes.

use super::family::Family;
use super::tile::{TILE, Tile};
use crate::bounded::{CHANNELS, Slopes};
use crate::lanes::{Product, V, splat};
use crate::link::{Jet, Link, Odds, Shift, Span};
use crate::run::pieces;
use crate::with_link;
use fearless_simd::prelude::*;
use std::ops::Range;

/// The prepared columns, cut to one run of rows so that the loops need no bounds checks.
struct Cut<'a> {
    family: &'a Family<'a>,
    start: usize,
    columns: [&'a [f64]; 7],
}

impl<'a> Cut<'a> {
    #[inline(always)]
    fn new(family: &'a Family, rows: &Range<usize>) -> Self {
        let at = family.prepared;
        let (start, count) = (rows.start - at.rows.start, rows.end - rows.start);
        let cut = |column: &'a Vec<f64>| &column[start..][..count];
        let (z, precision, side, w) = (cut(&at.z), cut(&at.precision), cut(&at.side), cut(&at.w));
        let columns = [z, precision, side, w, cut(&at.left), cut(&at.gone), cut(&at.weight)];
        Self { family, start: rows.start, columns }
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.columns[0].len()
    }

    /// Row `i` at the effects `u`: its anchor, span, precision and weight.
    #[inline(always)]
    fn row<S: Simd>(&self, simd: S, i: usize, u: &[V<S>]) -> (V<S>, Span<S>, V<S>, V<S>) {
        let [z, precision, side, w, left, gone, weight] = self.columns;
        let mut shift = u[0];
        for (slope, u) in self.family.slopes.iter().zip(&u[1..]) {
            shift = u.mul_add(slope[self.start + i], shift);
        }
        let decay = (splat(simd, left[i]), splat(simd, gone[i]));
        let span = Span { side: splat(simd, side[i]), w: splat(simd, w[i]), decay };
        let precision = splat(simd, precision[i]);
        (shift.mul_add(precision, z[i]), span, precision, splat(simd, weight[i]))
    }
}

/// The same for rows that are separated from their one effect.
struct Separated<'a, S: Simd> {
    columns: [&'a [f64]; 4],
    shift: Shift<S>,
}

impl<'a, S: Simd> Separated<'a, S> {
    #[inline(always)]
    fn new(family: &'a Family, rows: &Range<usize>, u: &[V<S>]) -> Option<Self> {
        let at = family.prepared;
        if !at.separated {
            return None;
        }
        let cut = |column: &'a Vec<f64>| &column[rows.start - at.rows.start..][..rows.len()];
        let columns = [cut(&at.odds[0]), cut(&at.odds[1]), cut(&at.odds[2]), cut(&at.side)];
        Some(Self { columns, shift: Shift::new(u[0])? })
    }

    #[inline(always)]
    fn row(&self, simd: S, i: usize) -> (Odds<S>, f64) {
        let [near, far, width, side] = self.columns;
        let (near, far) = (splat(simd, near[i]), splat(simd, far[i]));
        (Odds { near, far, width: splat(simd, width[i]) }, side[i])
    }
}

/// The log probability of `rows` at the effects `u`.
#[inline(always)]
pub fn value<S: Simd>(simd: S, family: &Family, rows: Range<usize>, u: &[V<S>]) -> V<S> {
    let Some(cut) = Separated::new(family, &rows, u) else {
        return with_link!(family.model.rows.link, link => value_with(simd, link, family, rows, u));
    };
    let mut product = Product::one(simd);
    for run in pieces(0..rows.len(), Odds::<S>::FACTORS) {
        let mut factor = splat(simd, 1.0);
        for i in run {
            let (odds, side) = cut.row(simd, i);
            factor *= odds.reciprocal(side, &cut.shift);
        }
        product.times(factor);
    }
    -product.ln()
}

/// The derivatives of at most `TILE` rows at the effects `u`.
#[inline(always)]
pub fn slopes<S: Simd>(
    simd: S,
    family: &Family,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) {
    let Some(cut) = Separated::new(family, &rows, u) else {
        both(simd, family, rows, u, out);
        return;
    };
    for i in 0..rows.len().min(TILE) {
        let (odds, side) = cut.row(simd, i);
        out.set_plain(i, &odds.jet(side, &cut.shift));
    }
}

/// `slopes`, and `value` from the same work.
#[inline(always)]
pub fn both<S: Simd>(
    simd: S,
    family: &Family,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) -> V<S> {
    with_link!(family.model.rows.link, link => both_with(simd, link, family, rows, u, out))
}

/// A log probability being summed. Without weights, one logarithm serves all the rows.
struct Total<S: Simd> {
    product: Product<S>,
    sum: V<S>,
    weighted: bool,
}

impl<S: Simd> Total<S> {
    #[inline(always)]
    fn new(simd: S, family: &Family) -> Self {
        Self {
            product: Product::one(simd),
            sum: splat(simd, 0.0),
            weighted: family.prepared.weighted,
        }
    }

    #[inline(always)]
    fn add(&mut self, jet: &Jet<S>, weight: V<S>) {
        if self.weighted {
            self.sum = jet.ln().mul_add(weight, self.sum);
        } else {
            self.product.times(jet.factor);
            self.sum += jet.exponent;
        }
    }

    #[inline(always)]
    fn finish(self) -> V<S> {
        self.product.ln() + self.sum
    }
}

#[inline(never)]
fn value_with<S: Simd, L: Link>(
    simd: S,
    link: L,
    family: &Family,
    rows: Range<usize>,
    u: &[V<S>],
) -> V<S> {
    simd.vectorize(
        #[inline(always)]
        || {
            let (cut, mut total) = (Cut::new(family, &rows), Total::new(simd, family));
            for i in 0..cut.len() {
                let (z, span, _, weight) = cut.row(simd, i, u);
                total.add(&link.interval(z, &span), weight);
            }
            total.finish()
        },
    )
}

#[inline(never)]
fn both_with<S: Simd, L: Link>(
    simd: S,
    link: L,
    family: &Family,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) -> V<S> {
    simd.vectorize(
        #[inline(always)]
        || {
            let (cut, mut total) = (Cut::new(family, &rows), Total::new(simd, family));
            let plain = !family.prepared.scaled && !family.prepared.weighted;
            for i in 0..cut.len().min(TILE) {
                let (z, span, precision, weight) = cut.row(simd, i, u);
                let jet = link.interval(z, &span);
                total.add(&jet, weight);
                if plain {
                    out.set_plain(i, &jet);
                } else {
                    let slopes = Slopes::new(&jet, z, span.w, precision, weight);
                    for k in 0..CHANNELS {
                        out.first[k][i] = slopes.first[k];
                    }
                    for k in 0..6 {
                        out.second[k][i] = slopes.second[k];
                    }
                }
            }
            total.finish()
        },
    )
}
