//! The inner loops: a run of rows against one vector of nodes.

use super::family::Family;
use crate::bounded::{CHANNELS, Slopes};
use crate::lanes::{V, splat};
use crate::link::{Link, Span};
use crate::{lanes::Product, with_link};
use fearless_simd::prelude::*;
use std::ops::Range;

/// Rows whose derivatives at a vector of nodes are held at once, in the first-level cache.
pub const TILE: usize = 32;

/// Derivatives by channel, and by pair of channels, for each row of a tile.
pub struct Tile<S: Simd> {
    pub first: [[V<S>; TILE]; CHANNELS],
    pub second: [[V<S>; TILE]; 6],
}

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

/// The log probability of `rows` at the effects `u`.
#[inline(always)]
pub fn value<S: Simd>(simd: S, family: &Family, rows: Range<usize>, u: &[V<S>]) -> V<S> {
    with_link!(family.model.rows.link, link => value_with(simd, link, family, rows, u))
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
            let (cut, weighted) = (Cut::new(family, &rows), family.prepared.weighted);
            let (mut product, mut sum) = (Product::one(simd), splat(simd, 0.0));
            for i in 0..cut.len() {
                let (z, span, _, weight) = cut.row(simd, i, u);
                let jet = link.interval(z, &span);
                if weighted {
                    sum = jet.ln().mul_add(weight, sum);
                } else {
                    product.times(jet.factor);
                    sum += jet.exponent;
                }
            }
            product.ln() + sum
        },
    )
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
    with_link!(family.model.rows.link, link => slopes_with(simd, link, family, rows, u, out))
}

#[inline(never)]
fn slopes_with<S: Simd, L: Link>(
    simd: S,
    link: L,
    family: &Family,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) {
    simd.vectorize(
        #[inline(always)]
        || {
            let cut = Cut::new(family, &rows);
            let plain = !family.prepared.scaled && !family.prepared.weighted;
            for i in 0..cut.len().min(TILE) {
                let (z, span, precision, weight) = cut.row(simd, i, u);
                let jet = link.interval(z, &span);
                if plain {
                    (out.first[0][i], out.first[1][i]) = (jet.z, jet.w);
                    (out.second[0][i], out.second[1][i], out.second[2][i]) =
                        (jet.zz, jet.zw, jet.ww);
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
        },
    )
}
