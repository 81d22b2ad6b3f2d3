//! What the integrator asks of a row model.

use super::cluster::Cluster;
use super::tile::Tile;
use crate::independent::{RowModel, Terms};
use crate::lanes::V;
use fearless_simd::prelude::*;
use std::ops::Range;

/// Rows whose first few linear predictors are each shifted by z u, with a u of their own. The log
/// probability must be concave in those. The row model's `Scratch` holds a batch of rows at given
/// parameters and no effects.
///
/// Effects `u` lie by shifted predictor, and then by column of z.
pub trait MixedRows: RowModel + Sized + 'static {
    /// Whether the shifted predictors rise with eta. If not, they are a bound less eta.
    const RISES_WITH_ETA: bool;

    type Tile<S: Simd>: Tile<S> + Send;

    /// How many linear predictors the effects shift.
    fn shifted(&self) -> usize;

    /// Fill `out`, or return false if `kernel_params` is impossible.
    fn prepare(&self, kernel_params: &[f64], rows: Range<usize>, out: &mut Self::Scratch) -> bool;

    /// Take out of the loops over nodes whatever exponentials can be, if that pays.
    fn factor(&self, prepared: &mut Self::Scratch, has_slopes: bool, vectors: usize);

    /// Whether derivatives are so dear that those of the last integral are worth keeping.
    fn is_worth_keeping(prepared: &Self::Scratch) -> bool;

    /// While these rows are worked on, ask for the memory of later ones.
    #[inline(always)]
    fn fetch_ahead(_prepared: &Self::Scratch, _rows: &Range<usize>) {}

    /// The value of each row at its own `shifts`, with two derivatives in the shifted predictors.
    fn expand(
        &self,
        prepared: &Self::Scratch,
        rows: Range<usize>,
        shifts: &[Vec<f64>],
        terms: &mut Terms,
    );

    /// Two derivatives in all the predictors. `Terms::third` is the derivative in each of
    /// trace(W l''), where each row's symmetric W is in `leverage`, by pair of shifted predictors.
    fn expand_further(
        &self,
        prepared: &Self::Scratch,
        rows: Range<usize>,
        shifts: &[Vec<f64>],
        leverage: &[Vec<f64>],
        terms: &mut Terms,
    );

    /// Of zeros.
    fn tile<S: Simd>(&self, simd: S) -> Self::Tile<S>;

    /// The log probability of `rows` at a vector of effects.
    fn value<S: Simd>(simd: S, cluster: &Cluster<Self>, rows: Range<usize>, u: &[V<S>]) -> V<S>;

    /// The derivatives of at most `TILE` rows at a vector of effects.
    #[inline(always)]
    fn derivatives<S: Simd>(
        simd: S,
        cluster: &Cluster<Self>,
        rows: Range<usize>,
        u: &[V<S>],
        out: &mut Self::Tile<S>,
    ) {
        Self::value_and_derivatives(simd, cluster, rows, u, out);
    }

    /// `derivatives`, and `value` from the same work.
    fn value_and_derivatives<S: Simd>(
        simd: S,
        cluster: &Cluster<Self>,
        rows: Range<usize>,
        u: &[V<S>],
        out: &mut Self::Tile<S>,
    ) -> V<S>;
}
