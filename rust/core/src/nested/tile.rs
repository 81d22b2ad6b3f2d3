//! Room for the value and the derivatives of a run of rows at a vector of nodes.

use super::cluster::Cluster;
use super::rows::MixedRows;
use crate::lanes::{Product, V, ln, splat};
use crate::likelihood::pair;
use fearless_simd::prelude::*;
use std::slice::Iter;

/// Rows whose derivatives at a vector of nodes are held at once, in the first-level cache.
pub const TILE: usize = 32;
/// As many columns of tiles as the second-level cache holds.
const MOST_KEPT: usize = 216;

/// One derivative of each row of a tile.
pub type Column<S> = [V<S>; TILE];

/// The derivatives of a tile's rows.
pub trait Tile<S: Simd> {
    /// By linear predictor.
    fn first(&self) -> &[Column<S>];

    /// By `pair` of linear predictors.
    fn second(&self) -> &[Column<S>];
}

/// A tile whose columns are in arrays or in vectors.
#[derive(Default)]
pub struct Columns<First, Second> {
    pub first: First,
    pub second: Second,
}

impl<S: Simd, First, Second> Tile<S> for Columns<First, Second>
where
    First: AsRef<[Column<S>]>,
    Second: AsRef<[Column<S>]>,
{
    #[inline(always)]
    fn first(&self) -> &[Column<S>] {
        self.first.as_ref()
    }

    #[inline(always)]
    fn second(&self) -> &[Column<S>] {
        self.second.as_ref()
    }
}

/// A log probability being summed. Without weights, one logarithm serves all the rows.
pub struct Total<S: Simd> {
    product: Product<S>,
    sum: V<S>,
    weighted: bool,
}

impl<S: Simd> Total<S> {
    #[inline(always)]
    pub fn new(simd: S, weighted: bool) -> Self {
        Self { product: Product::one(simd), sum: splat(simd, 0.0), weighted }
    }

    /// Take in a row whose probability is `factor * e^exponent`.
    #[inline(always)]
    pub fn add(&mut self, factor: V<S>, exponent: V<S>, weight: V<S>) {
        if self.weighted {
            self.sum = (ln(factor) + exponent).mul_add(weight, self.sum);
        } else {
            self.product.times(factor);
            self.sum += exponent;
        }
    }

    #[inline(always)]
    pub fn finish(self) -> V<S> {
        self.product.ln() + self.sum
    }
}

/// The tiles of a small cluster, kept from its integral so that its derivatives need not work them
/// out again. They lie by leaf, then by run of rows, then by vector of nodes.
pub struct KeptTiles<S: Simd, M: MixedRows> {
    tiles: Vec<M::Tile<S>>,
    used: usize,
}

impl<S: Simd, M: MixedRows> KeptTiles<S, M> {
    /// With no tiles yet.
    pub fn new() -> Self {
        Self { tiles: Vec::new(), used: 0 }
    }

    /// Forget the tiles, and say whether this cluster's are worth keeping.
    pub fn begin(&mut self, cluster: &Cluster<M>, wanted: bool) -> bool {
        self.used = 0;
        let leaves = (0..cluster.len()).filter(|&g| cluster.is_leaf(g));
        let runs = || leaves.map(|g| cluster.rows(g).len().div_ceil(TILE)).sum::<usize>();
        let predictors = cluster.model.rows.predictors();
        let columns = predictors + pair(predictors, 0);
        wanted
            && M::is_worth_keeping(cluster.prepared)
            && runs() * cluster.model.leaf_grid().vectors() * columns <= MOST_KEPT
    }

    /// A tile to fill, which is then kept.
    #[inline(always)]
    pub fn next(&mut self, simd: S, rows: &M) -> &mut M::Tile<S> {
        if self.used == self.tiles.len() {
            self.tiles.push(rows.tile(simd));
        }
        self.used += 1;
        &mut self.tiles[self.used - 1]
    }

    /// The kept tiles, in the order they were filled.
    pub fn tiles(&self) -> Iter<'_, M::Tile<S>> {
        self.tiles[..self.used].iter()
    }
}
