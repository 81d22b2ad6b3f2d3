//! Ordered and interval rows under nested effects, which shift the position alone.

mod leaf;
mod sloped;

use super::rows::MixedRows;
use super::tile::{Column, Columns};
use crate::cumulative_link::{CumulativeLink, Depth, PAIRS, PREDICTORS};
use crate::independent::Terms;
use crate::lanes::{LANES, V, splat};
use crate::link::IntervalProbability;
use crate::prepared::Prepared;
use fearless_simd::prelude::*;
use std::ops::Range;

type Cluster<'a> = super::cluster::Cluster<'a, CumulativeLink>;

/// Of a fixed size, so that the inner loops need no bounds checks.
pub type Tile<S> = Columns<[Column<S>; PREDICTORS], [Column<S>; PAIRS]>;

impl<S: Simd> Tile<S> {
    /// For a row with no scale and no weight.
    #[inline(always)]
    fn set_plain(&mut self, i: usize, prob: &IntervalProbability<S>) {
        self.first[0][i] = prob.z;
        self.first[1][i] = prob.w;
        self.second[0][i] = prob.zz;
        self.second[1][i] = prob.zw;
        self.second[2][i] = prob.ww;
    }
}

impl MixedRows for CumulativeLink {
    const RISES_WITH_ETA: bool = false;

    type Tile<S: Simd> = Tile<S>;

    #[inline(always)]
    fn shifted(&self) -> usize {
        1
    }

    #[inline(always)]
    fn prepare(&self, kernel_params: &[f64], rows: Range<usize>, out: &mut Prepared) -> bool {
        CumulativeLink::prepare(self, kernel_params, rows, out)
    }

    fn factor(&self, prepared: &mut Prepared, has_slopes: bool, vectors: usize) {
        // With slopes the odds cost an exponential a row, which one node does not repay.
        if !has_slopes || vectors > 1 {
            prepared.factor_out_odds(self.link);
        }
    }

    #[inline(always)]
    fn is_worth_keeping(prepared: &Prepared) -> bool {
        !prepared.factored
    }

    #[inline(always)]
    fn fetch_ahead(prepared: &Prepared, rows: &Range<usize>) {
        for row in (rows.start.next_multiple_of(LANES)..rows.end).step_by(LANES) {
            prepared.ahead.fetch(row - prepared.rows.start);
        }
    }

    #[inline(always)]
    fn expand(&self, at: &Prepared, rows: Range<usize>, shifts: &[Vec<f64>], terms: &mut Terms) {
        self.derive(at, rows, Some(&shifts[0]), Depth::Position, terms);
    }

    fn expand_further(
        &self,
        at: &Prepared,
        rows: Range<usize>,
        shifts: &[Vec<f64>],
        leverage: &[Vec<f64>],
        terms: &mut Terms,
    ) {
        self.derive(at, rows, Some(&shifts[0]), Depth::Third, terms);
        for third in &mut terms.third {
            third.iter_mut().zip(&leverage[0]).for_each(|(third, by)| *third *= by);
        }
    }

    #[inline(always)]
    fn tile<S: Simd>(&self, simd: S) -> Tile<S> {
        let zeros = [splat(simd, 0.0); _];
        Tile { first: [zeros; _], second: [zeros; _] }
    }

    #[inline(always)]
    fn value<S: Simd>(simd: S, cluster: &Cluster, rows: Range<usize>, u: &[V<S>]) -> V<S> {
        leaf::value(simd, cluster, rows, u)
    }

    #[inline(always)]
    fn derivatives<S: Simd>(
        simd: S,
        cluster: &Cluster,
        rows: Range<usize>,
        u: &[V<S>],
        out: &mut Tile<S>,
    ) {
        leaf::derivatives(simd, cluster, rows, u, out)
    }

    #[inline(always)]
    fn value_and_derivatives<S: Simd>(
        simd: S,
        cluster: &Cluster,
        rows: Range<usize>,
        u: &[V<S>],
        out: &mut Tile<S>,
    ) -> V<S> {
        leaf::value_and_derivatives(simd, cluster, rows, u, out)
    }
}
