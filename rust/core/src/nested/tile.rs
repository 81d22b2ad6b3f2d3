//! Room for the derivatives of a run of rows at a vector of nodes.

use super::cluster::Cluster;
use crate::cumulative_link::{PAIRS, PREDICTORS};
use crate::lanes::{V, splat};
use crate::link::IntervalProbability;
use fearless_simd::prelude::*;
use std::slice::Iter;

/// Rows whose derivatives at a vector of nodes are held at once, in the first-level cache.
pub const TILE: usize = 32;

/// Derivatives by linear predictor, and by pair of linear predictors, for each row of a tile.
pub struct Tile<S: Simd> {
    pub first: [[V<S>; TILE]; PREDICTORS],
    pub second: [[V<S>; TILE]; PAIRS],
}

impl<S: Simd> Tile<S> {
    /// Of zeros.
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        let zeros = [splat(simd, 0.0); TILE];
        Self { first: [zeros; _], second: [zeros; _] }
    }

    /// For a row with no scale and no weight.
    #[inline(always)]
    pub fn set_plain(&mut self, i: usize, prob: &IntervalProbability<S>) {
        self.first[0][i] = prob.z;
        self.first[1][i] = prob.w;
        self.second[0][i] = prob.zz;
        self.second[1][i] = prob.zw;
        self.second[2][i] = prob.ww;
    }
}

/// The tiles of a small cluster, kept from its integral so that its derivatives need not work them
/// out again. They lie by leaf, then by run of rows, then by vector of nodes.
pub struct KeptTiles<S: Simd> {
    tiles: Vec<Tile<S>>,
    used: usize,
}

impl<S: Simd> KeptTiles<S> {
    /// As many as the second-level cache holds.
    const MOST: usize = 24;

    /// With no tiles yet.
    pub fn new() -> Self {
        Self { tiles: Vec::new(), used: 0 }
    }

    /// Forget the tiles, and say whether this cluster's are worth keeping.
    pub fn begin(&mut self, cluster: &Cluster, wanted: bool) -> bool {
        self.used = 0;
        let leaves = (0..cluster.len()).filter(|&g| cluster.is_leaf(g));
        let runs = || leaves.map(|g| cluster.rows(g).len().div_ceil(TILE)).sum::<usize>();
        wanted
            && !cluster.prepared.factored
            && runs() * cluster.model.leaf_grid().vectors() <= Self::MOST
    }

    /// A tile to fill, which is then kept.
    #[inline(always)]
    pub fn next(&mut self, simd: S) -> &mut Tile<S> {
        if self.used == self.tiles.len() {
            self.tiles.push(Tile::new(simd));
        }
        self.used += 1;
        &mut self.tiles[self.used - 1]
    }

    /// The kept tiles, in the order they were filled.
    pub fn tiles(&self) -> Iter<'_, Tile<S>> {
        self.tiles[..self.used].iter()
    }
}
