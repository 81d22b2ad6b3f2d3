//! Each row's posterior means of its second derivatives, times up to two of the effects v.
//!
//! These are the first sum in equation 18 of docs/methods.md, before the products with the designs.

use super::Nested;
use super::rows::MixedRows;
use super::tile::{TILE, Tile};
use crate::lanes::{V, splat};
use crate::likelihood::pair;
use fearless_simd::prelude::*;
use std::ops::Range;

/// From this many dimensions and vectors of nodes, the means are taken as a product of matrices.
const MANY_DIMS: usize = 2;
const MANY_VECTORS: usize = 5;
/// The vectors of nodes in one such product. It is odd, so that rows fall in different cache sets.
const DEPTH: usize = 23;
/// The rows and moments whose sums the registers hold at once.
const TALL: usize = 2;
const WIDE: usize = 3;

/// Up to two dimensions of v.
type Times = [Option<usize>; 2];

/// A posterior mean to keep for each row: the second derivative in a `pair` of linear predictors,
/// times up to two of the effects v.
struct Moment {
    slot: usize,
    pair: usize,
    times: Times,
}

impl Moment {
    /// What multiplies the second derivative at a vector of nodes.
    #[inline(always)]
    fn multiplier<S: Simd>(&self, mut weight: V<S>, v: &[V<S>]) -> V<S> {
        for &d in self.times.iter().flatten() {
            weight *= v[d];
        }
        weight
    }
}

/// Where a moment's means are kept, among those of `pairs` pairs of linear predictors.
#[inline]
fn slot(pairs: usize, own: usize, times: Times) -> usize {
    let [d, e] = times.map(|dimension| dimension.map_or(0, |d| d + 1));
    pair(d, e) * pairs + own
}

/// What is kept from one vector of nodes to the next.
enum Pending<S: Simd> {
    /// The sums so far, by moment and row of the tile.
    Sums(Vec<[V<S>; TILE]>),
    /// The two factors of a product, of which `held` vectors are filled.
    Factors {
        /// By pair and row of the tile. A pair that has no moment has no rows.
        seconds: Vec<Vec<[V<S>; DEPTH]>>,
        /// By moment.
        multipliers: Vec<[V<S>; DEPTH]>,
        held: usize,
    },
}

/// The means of a batch of rows.
pub struct RowMeans<S: Simd> {
    /// In the order of their pairs.
    moments: Vec<Moment>,
    pending: Pending<S>,
    /// How many pairs of linear predictors there are.
    pairs: usize,
    /// By slot and row of the batch.
    means: Vec<Vec<f64>>,
}

impl<S: Simd> RowMeans<S> {
    #[inline(always)]
    pub fn new(simd: S, model: &Nested<impl MixedRows>) -> Self {
        let dims = model.dims;
        let parts = &model.rows.parts().parts;
        let pairs = pair(model.rows.predictors(), 0);
        // Each parameter moves one linear predictor, times an effect if it is a Cholesky entry.
        let entries = model.cholesky_entries.iter().map(|&(c, d)| (model.place(c).0, Some(d)));
        let mut moves =
            Vec::from_iter(parts.iter().map(|part| (part.predictor, None)).chain(entries));
        moves.sort_unstable();
        moves.dedup();
        let mut moments = Vec::new();
        let mut wanted = vec![false; pair(dims + 1, 0) * pairs];
        for (index, &(a, d)) in moves.iter().enumerate() {
            for &(b, e) in &moves[..=index] {
                let times = [d.min(e), d.max(e)];
                let slot = slot(pairs, pair(a, b), times);
                if !std::mem::replace(&mut wanted[slot], true) {
                    moments.push(Moment { slot, pair: pair(a, b), times });
                }
            }
        }
        moments.sort_by_key(|moment| moment.pair);
        let zero = splat(simd, 0.0);
        let pending = if dims >= MANY_DIMS && model.leaf_grid().vectors() >= MANY_VECTORS {
            let rows = |pair| if moments.iter().any(|x| x.pair == pair) { TILE } else { 0 };
            let seconds = (0..pairs).map(|pair| vec![[zero; DEPTH]; rows(pair)]).collect();
            Pending::Factors { seconds, multipliers: vec![[zero; DEPTH]; moments.len()], held: 0 }
        } else {
            Pending::Sums(vec![[zero; TILE]; moments.len()])
        };
        Self { moments, pending, pairs, means: vec![Vec::new(); wanted.len()] }
    }

    /// The batch's means of the second derivative in a `pair`, `times` some effects. They are empty
    /// if no parameter needs them.
    #[inline]
    pub fn of(&self, pair: usize, times: Times) -> &[f64] {
        &self.means[slot(self.pairs, pair, times)]
    }

    /// Start a batch of this many rows, with means of zero.
    pub fn begin(&mut self, rows: usize) {
        for moment in &self.moments {
            self.means[moment.slot].clear();
            self.means[moment.slot].resize(rows, 0.0);
        }
    }

    /// Take in a tile of the batch's `rows` at one vector of nodes, which may be the group's first
    /// or last.
    #[inline(always)]
    pub fn add(
        &mut self,
        rows: Range<usize>,
        tile: &impl Tile<S>,
        weight: V<S>,
        v: &[V<S>],
        (first, last): (bool, bool),
    ) {
        match &mut self.pending {
            Pending::Sums(partials) => {
                for (moment, partial) in self.moments.iter().zip(partials) {
                    let by = moment.multiplier(weight, v);
                    let means = &mut self.means[moment.slot][rows.clone()];
                    for ((mean, partial), second) in
                        means.iter_mut().zip(partial).zip(&tile.second()[moment.pair])
                    {
                        let sum = if first { *second * by } else { second.mul_add(by, *partial) };
                        if last {
                            *mean = sum.reduce_sum();
                        } else {
                            *partial = sum;
                        }
                    }
                }
            }
            Pending::Factors { seconds, multipliers, held } => {
                for (to, from) in seconds.iter_mut().zip(tile.second()) {
                    for (to, &from) in to.iter_mut().zip(&from[..rows.len()]) {
                        to[*held] = from;
                    }
                }
                for (to, moment) in multipliers.iter_mut().zip(&self.moments) {
                    to[*held] = moment.multiplier(weight, v);
                }
                *held += 1;
                if last || *held == DEPTH {
                    self.multiply(weight.simd, rows);
                }
            }
        }
    }

    /// Add the product of the factors to the means of `rows`, and empty them.
    #[inline(never)]
    fn multiply(&mut self, simd: S, rows: Range<usize>) {
        let Pending::Factors { seconds, multipliers, held } = &mut self.pending else { return };
        let depth = std::mem::take(held).min(DEPTH);
        let moments = &self.moments;
        let means = &mut self.means;
        simd.vectorize(
            #[inline(always)]
            || {
                let mut done = 0;
                for alike in moments.chunk_by(|a, b| a.pair == b.pair) {
                    let seconds = &seconds[alike[0].pair][..rows.len()];
                    for some in alike.chunks(WIDE) {
                        let by = &multipliers[done..][..some.len()];
                        for (start, seconds) in rows.clone().step_by(TALL).zip(seconds.chunks(TALL))
                        {
                            let sums = inner_products(simd, seconds, by, depth);
                            for (j, moment) in some.iter().enumerate() {
                                for i in 0..seconds.len() {
                                    means[moment.slot][start + i] += sums[i][j];
                                }
                            }
                        }
                        done += some.len();
                    }
                }
            },
        )
    }
}

/// Of up to `TALL` rows with up to `WIDE`, over `depth` vectors. The last stands in for any missing.
#[inline(always)]
fn inner_products<S: Simd>(
    simd: S,
    left: &[[V<S>; DEPTH]],
    right: &[[V<S>; DEPTH]],
    depth: usize,
) -> [[f64; WIDE]; TALL] {
    let left: [_; TALL] = std::array::from_fn(|i| &left[i.min(left.len() - 1)]);
    let right: [_; WIDE] = std::array::from_fn(|j| &right[j.min(right.len() - 1)]);
    let mut sums = [[splat(simd, 0.0); WIDE]; TALL];
    for k in 0..depth {
        for i in 0..TALL {
            for j in 0..WIDE {
                sums[i][j] = left[i][k].mul_add(right[j][k], sums[i][j]);
            }
        }
    }
    let mut totals = [[0.0; WIDE]; TALL];
    for i in 0..TALL {
        for j in 0..WIDE {
            totals[i][j] = sums[i][j].reduce_sum();
        }
    }
    totals
}
