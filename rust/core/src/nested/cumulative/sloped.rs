//! The inner loops for logistic rows with random slopes, in the form of `Odds`.
//!
//! Each row has a shift of its own, and so an exponential at each node. Four rows go together,
//! which shares the reading of the effects and lets their exponentials overlap.

use super::{Cluster, Tile};
use crate::lanes::{Product, V, exp_in_range, splat};
use crate::link::Odds;
use fearless_simd::prelude::*;
use std::ops::Range;

const TOGETHER: usize = 4;

/// Whether the rows have slopes and odds.
#[inline(always)]
pub fn applies(cluster: &Cluster) -> bool {
    cluster.prepared.factored && !cluster.slopes.is_empty()
}

/// Rows at one vector of effects, with a record of the shifts that they have had.
struct SlopedRows<'a, S: Simd> {
    cluster: &'a Cluster<'a>,
    u: &'a [V<S>],
    /// Of the shifts, each times its `Span::side`.
    sum: V<S>,
    largest: V<S>,
}

impl<'a, S: Simd> SlopedRows<'a, S> {
    #[inline(always)]
    fn new(simd: S, cluster: &'a Cluster, u: &'a [V<S>]) -> Self {
        Self { cluster, u, sum: splat(simd, 0.0), largest: splat(simd, 0.0) }
    }

    /// The `grown` of `Odds::quadratic`, for `N` rows from `first`.
    #[inline(always)]
    fn grown<const N: usize>(&mut self, first: usize) -> [V<S>; N] {
        let at = self.cluster.prepared;
        let mut shifts = [self.u[0]; N];
        for (slope, u) in self.cluster.slopes.iter().zip(&self.u[1..]) {
            let slope = &slope[first..first + N];
            for k in 0..N {
                shifts[k] = u.mul_add(slope[k], shifts[k]);
            }
        }
        let sides = &at.side[first - at.rows.start..][..N];
        for k in 0..N {
            let shift = shifts[k] * sides[k];
            self.sum += shift;
            self.largest = self.largest.max(shift.abs());
            shifts[k] = exp_in_range(shift);
        }
        shifts
    }

    /// The odds and the `Span::side` of row `k` of the `N` from `first`.
    #[inline(always)]
    fn odds<const N: usize>(&self, first: usize, k: usize) -> (Odds<S>, f64) {
        let simd = self.sum.simd;
        let at = self.cluster.prepared;
        let rows = first - at.rows.start..first - at.rows.start + N;
        let near = splat(simd, at.odds[0][rows.clone()][k]);
        let far = splat(simd, at.odds[1][rows.clone()][k]);
        let width = splat(simd, at.odds[2][rows.clone()][k]);
        (Odds { near, far, width }, at.side[rows][k])
    }

    #[inline(always)]
    fn quadratics<const N: usize>(&mut self, first: usize) -> V<S> {
        const { assert!(N <= Odds::<S>::QUADRATICS) };
        let grown = self.grown::<N>(first);
        let mut product = self.odds::<N>(first, 0).0.quadratic(grown[0]);
        for k in 1..N {
            product *= self.odds::<N>(first, k).0.quadratic(grown[k]);
        }
        product
    }

    #[inline(always)]
    fn derive<const N: usize>(&mut self, first: usize, place: usize, out: &mut Tile<S>) {
        let grown = self.grown::<N>(first);
        for k in 0..N {
            let (odds, side) = self.odds::<N>(first, k);
            out.set_plain(place + k, &odds.probability_at(side, grown[k]));
        }
    }

    /// If not, all that was found means nothing. A shift of NaN shows in the sum.
    #[inline(always)]
    fn were_in_reach(&self) -> bool {
        (self.largest.simd_lt(Odds::<S>::REACH) & self.sum.simd_eq(self.sum)).all_true()
    }
}

/// The log probability of `rows` at the effects `u`, or none if a shift is too large for this form.
#[inline(never)]
pub fn value<S: Simd>(simd: S, cluster: &Cluster, rows: Range<usize>, u: &[V<S>]) -> Option<V<S>> {
    simd.vectorize(
        #[inline(always)]
        || {
            let mut sloped = SlopedRows::new(simd, cluster, u);
            let mut product = Product::one(simd);
            let rest = rows.end - rows.len() % TOGETHER;
            for first in (rows.start..rest).step_by(TOGETHER) {
                product.times(sloped.quadratics::<TOGETHER>(first));
            }
            for row in rest..rows.end {
                product.times(sloped.quadratics::<1>(row));
            }
            if sloped.were_in_reach() { Some(sloped.sum - product.ln()) } else { None }
        },
    )
}

/// The derivatives of at most `TILE` rows at the effects `u`. False if a shift is too large.
#[inline(never)]
pub fn derivatives<S: Simd>(
    simd: S,
    cluster: &Cluster,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) -> bool {
    simd.vectorize(
        #[inline(always)]
        || {
            let mut sloped = SlopedRows::new(simd, cluster, u);
            let rest = rows.end - rows.len() % TOGETHER;
            for first in (rows.start..rest).step_by(TOGETHER) {
                sloped.derive::<TOGETHER>(first, first - rows.start, out);
            }
            for row in rest..rows.end {
                sloped.derive::<1>(row, row - rows.start, out);
            }
            sloped.were_in_reach()
        },
    )
}
