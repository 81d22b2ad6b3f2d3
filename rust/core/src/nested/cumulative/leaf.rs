//! The inner loops: a run of rows against one vector of nodes.

use super::{Cluster, Tile, sloped};
use crate::cumulative_link::{PAIRS, PREDICTORS, RowDerivatives};
use crate::lanes::{Product, V, splat};
use crate::link::{Link, Odds, Shift, Span};
use crate::nested::tile::{TILE, Total};
use crate::run::pieces;
use crate::with_link;
use fearless_simd::prelude::*;
use std::ops::Range;

/// The prepared columns, cut to one run of rows so that the loops need no bounds checks.
struct RowSlice<'a> {
    cluster: &'a Cluster<'a>,
    start: usize,
    columns: [&'a [f64]; 7],
}

impl<'a> RowSlice<'a> {
    #[inline(always)]
    fn new(cluster: &'a Cluster, rows: &Range<usize>) -> Self {
        let at = cluster.prepared;
        let start = rows.start - at.rows.start;
        let count = rows.end - rows.start;
        let part = |column: &'a Vec<f64>| &column[start..][..count];
        let z = part(&at.z);
        let inverse_sigma = part(&at.inverse_sigma);
        let side = part(&at.side);
        let w = part(&at.w);
        let columns = [
            z,
            inverse_sigma,
            side,
            w,
            part(&at.exp_neg_w),
            part(&at.complement),
            part(&at.weight),
        ];
        Self { cluster, start: rows.start, columns }
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.columns[0].len()
    }

    /// Row `i` at the effects `u`: its anchor, span, inverse sigma and weight.
    #[inline(always)]
    fn row<S: Simd>(&self, simd: S, i: usize, u: &[V<S>]) -> (V<S>, Span<S>, V<S>, V<S>) {
        let [z, inverse_sigma, side, w, exp_neg_w, complement, weight] = self.columns;
        let mut shift = u[0];
        for (slope, u) in self.cluster.slopes.iter().zip(&u[1..]) {
            shift = u.mul_add(slope[self.start + i], shift);
        }
        let decay = (splat(simd, exp_neg_w[i]), splat(simd, complement[i]));
        let span = Span { side: splat(simd, side[i]), w: splat(simd, w[i]), decay };
        let inverse_sigma = splat(simd, inverse_sigma[i]);
        (shift.mul_add(inverse_sigma, z[i]), span, inverse_sigma, splat(simd, weight[i]))
    }
}

/// The same for logistic rows whose one effect has been factored out of their odds.
struct FactoredRows<'a, S: Simd> {
    columns: [&'a [f64]; 4],
    shift: Shift<S>,
}

impl<'a, S: Simd> FactoredRows<'a, S> {
    #[inline(always)]
    fn new(cluster: &'a Cluster, rows: &Range<usize>, u: &[V<S>]) -> Option<Self> {
        let at = cluster.prepared;
        if !at.factored || !cluster.slopes.is_empty() {
            return None;
        }
        let part = |column: &'a Vec<f64>| &column[rows.start - at.rows.start..][..rows.len()];
        let columns = [part(&at.odds[0]), part(&at.odds[1]), part(&at.odds[2]), part(&at.side)];
        Some(Self { columns, shift: Shift::new(u[0])? })
    }

    #[inline(always)]
    fn row(&self, simd: S, i: usize) -> (Odds<S>, f64) {
        let [near, far, width, side] = self.columns;
        let near = splat(simd, near[i]);
        let far = splat(simd, far[i]);
        (Odds { near, far, width: splat(simd, width[i]) }, side[i])
    }
}

/// The log probability of `rows` at the effects `u`.
#[inline(always)]
pub fn value<S: Simd>(simd: S, cluster: &Cluster, rows: Range<usize>, u: &[V<S>]) -> V<S> {
    let Some(slice) = FactoredRows::new(cluster, &rows, u) else {
        if sloped::applies(cluster)
            && let Some(value) = sloped::value(simd, cluster, rows.clone(), u)
        {
            return value;
        }
        let link = cluster.model.rows.link;
        return with_link!(link, link => value_with(simd, link, cluster, rows, u));
    };
    let mut product = Product::one(simd);
    for run in pieces(0..rows.len(), Odds::<S>::FACTORS) {
        let mut factor = splat(simd, 1.0);
        for i in run {
            let (odds, side) = slice.row(simd, i);
            factor *= odds.reciprocal(side, &slice.shift);
        }
        product.times(factor);
    }
    -product.ln()
}

/// The derivatives of at most `TILE` rows at the effects `u`.
#[inline(always)]
pub fn derivatives<S: Simd>(
    simd: S,
    cluster: &Cluster,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) {
    let Some(slice) = FactoredRows::new(cluster, &rows, u) else {
        if !(sloped::applies(cluster) && sloped::derivatives(simd, cluster, rows.clone(), u, out)) {
            value_and_derivatives(simd, cluster, rows, u, out);
        }
        return;
    };
    for i in 0..rows.len().min(TILE) {
        let (odds, side) = slice.row(simd, i);
        out.set_plain(i, &odds.probability(side, &slice.shift));
    }
}

/// `derivatives`, and `value` from the same work.
#[inline(always)]
pub fn value_and_derivatives<S: Simd>(
    simd: S,
    cluster: &Cluster,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) -> V<S> {
    with_link!(cluster.model.rows.link, link => derivatives_with(simd, link, cluster, rows, u, out))
}

#[inline(never)]
fn value_with<S: Simd, L: Link>(
    simd: S,
    link: L,
    cluster: &Cluster,
    rows: Range<usize>,
    u: &[V<S>],
) -> V<S> {
    simd.vectorize(
        #[inline(always)]
        || {
            let slice = RowSlice::new(cluster, &rows);
            let mut total = Total::new(simd, cluster.prepared.weighted);
            for i in 0..slice.len() {
                let (z, span, _, weight) = slice.row(simd, i, u);
                let prob = link.interval(z, &span);
                total.add(prob.factor, prob.exponent, weight);
            }
            total.finish()
        },
    )
}

#[inline(never)]
fn derivatives_with<S: Simd, L: Link>(
    simd: S,
    link: L,
    cluster: &Cluster,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) -> V<S> {
    simd.vectorize(
        #[inline(always)]
        || {
            let slice = RowSlice::new(cluster, &rows);
            let mut total = Total::new(simd, cluster.prepared.weighted);
            let plain = !cluster.prepared.scaled && !cluster.prepared.weighted;
            for i in 0..slice.len().min(TILE) {
                let (z, span, inverse_sigma, weight) = slice.row(simd, i, u);
                let prob = link.interval(z, &span);
                total.add(prob.factor, prob.exponent, weight);
                if plain {
                    out.set_plain(i, &prob);
                } else {
                    let derivatives = RowDerivatives::new(&prob, z, span.w, inverse_sigma, weight);
                    for k in 0..PREDICTORS {
                        out.first[k][i] = derivatives.first[k];
                    }
                    for k in 0..PAIRS {
                        out.second[k][i] = derivatives.second[k];
                    }
                }
            }
            total.finish()
        },
    )
}
