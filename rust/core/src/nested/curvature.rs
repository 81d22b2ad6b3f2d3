//! The two sums that make a Hessian. Each is collapsed to a few numbers a row, or buffered, so that
//! the products with the designs are taken once and in blocks.
//!
//! They are the sums in equation 18 of docs/methods.md.

use super::Nested;
use super::tile::{TILE, Tile};
use crate::cumulative_link::{PAIRS, POSITION, PREDICTORS};
use crate::lanes::{LANES, V, splat};
use crate::likelihood::{Symmetric, pair};
use crate::products::{BLOCK, products};
use crate::run::pieces;
use fearless_simd::prelude::*;
use std::ops::Range;

/// Not a power of two, so that the buffer's columns fall in different cache sets.
const STRIDE: usize = BLOCK + LANES;
/// With more parameters than this, it pays to look for the scores that are zero.
const MANY_PARAMETERS: usize = 32;

/// A posterior mean to keep for each row: the second derivative in a `pair` of linear predictors,
/// times up to two of the effects v.
struct Moment {
    slot: usize,
    pair: usize,
    times: [Option<usize>; 2],
}

/// The Hessian's sums over a batch of clusters.
pub struct Curvature<S: Simd> {
    moments: Vec<Moment>,
    /// Sums over the vectors of nodes so far, by moment and row of the tile.
    partial: Vec<[V<S>; TILE]>,
    /// By slot and row of the batch.
    means: Vec<Vec<f64>>,
    batch: Range<usize>,
    /// Runs of the batch whose products are already in the Hessian.
    done: Vec<Range<usize>>,
    /// Centred node scores by parameter, and their weights.
    centred_scores: Vec<f64>,
    weights: Vec<f64>,
    /// The parameters with a nonzero score at one vector of nodes.
    nonzero: Vec<(usize, V<S>)>,
}

fn by_dimension(d: usize, predictor: usize) -> usize {
    PAIRS + d * PREDICTORS + predictor
}

fn by_dimensions(dims: usize, d: usize, e: usize) -> usize {
    PAIRS + dims * PREDICTORS + pair(d, e)
}

impl<S: Simd> Curvature<S> {
    #[inline(always)]
    pub fn new(simd: S, model: &Nested) -> Self {
        let dims = model.dims;
        let mut moments = Vec::new();
        let used: Vec<usize> = (0..PREDICTORS).filter(|&c| model.rows.parts.uses(c)).collect();
        for &a in &used {
            for pair in used.iter().filter(|&&b| b <= a).map(|&b| pair(a, b)) {
                moments.push(Moment { slot: pair, pair, times: [None; 2] });
            }
            for d in 0..dims {
                let slot = by_dimension(d, a);
                let pair = pair(a, POSITION);
                moments.push(Moment { slot, pair, times: [Some(d), None] });
            }
        }
        for (d, e) in (0..dims).flat_map(|d| (0..=d).map(move |e| (d, e))) {
            let slot = by_dimensions(dims, d, e);
            moments.push(Moment {
                slot,
                pair: pair(POSITION, POSITION),
                times: [Some(d), Some(e)],
            });
        }
        Self {
            partial: vec![[splat(simd, 0.0); TILE]; moments.len()],
            moments,
            means: vec![Vec::new(); by_dimensions(dims, dims, 0)],
            batch: 0..0,
            done: Vec::new(),
            centred_scores: vec![0.0; model.parameters() * STRIDE],
            weights: Vec::with_capacity(BLOCK),
            nonzero: Vec::new(),
        }
    }

    /// Start a batch of these rows.
    pub fn begin(&mut self, batch: Range<usize>) {
        for moment in &self.moments {
            self.means[moment.slot].clear();
            self.means[moment.slot].resize(batch.len(), 0.0);
        }
        self.batch = batch;
        self.done.clear();
    }

    /// Leave these rows out of `end`, because their products have been added elsewhere.
    pub fn skip(&mut self, rows: Range<usize>) {
        self.done.push(rows);
    }

    /// Take in a tile at one vector of nodes, which may be the group's first or last.
    #[inline(always)]
    pub fn add_rows(
        &mut self,
        rows: Range<usize>,
        tile: &Tile<S>,
        weight: V<S>,
        v: &[V<S>],
        (first, last): (bool, bool),
    ) {
        for (moment, partial) in self.moments.iter().zip(&mut self.partial) {
            let mut weight = weight;
            for &d in moment.times.iter().flatten() {
                weight *= v[d];
            }
            let means = &mut self.means[moment.slot][rows.start - self.batch.start..][..rows.len()];
            for ((mean, partial), second) in
                means.iter_mut().zip(partial).zip(&tile.second[moment.pair])
            {
                let sum = if first { *second * weight } else { second.mul_add(weight, *partial) };
                if last {
                    *mean = sum.reduce_sum();
                } else {
                    *partial = sum;
                }
            }
        }
    }

    /// Add the posterior mean of the batch's row Hessians. A Cholesky entry of column `c` on
    /// dimension `d` acts like a column `z_c v_d` of the position.
    pub fn end(&self, model: &Nested, hessian: &mut Symmetric) {
        let parts = &model.rows.parts;
        let mut by = [0.0; BLOCK];
        for rows in pieces(self.batch.clone(), BLOCK) {
            if self.done.iter().any(|done| done.start <= rows.start && rows.end <= done.end) {
                continue;
            }
            let z: Vec<&[f64]> = model.z.block(rows.clone()).collect();
            let at = rows.start - self.batch.start;
            let means = |slot: usize| self.means[slot].get(at..).unwrap_or_default();
            parts.add_hessian(rows.clone(), &std::array::from_fn::<_, PAIRS, _>(means), hessian);
            for (index, &(c, d)) in model.cholesky_entries.iter().enumerate() {
                let out = hessian.row(parts.size + index);
                for part in &parts.parts {
                    let terms = z[c].iter().zip(means(by_dimension(d, part.predictor)));
                    by.iter_mut().zip(terms).for_each(|(by, (z, mean))| *by = z * mean);
                    part.design.transposed(rows.clone(), &by[..rows.len()], &mut out[part.at..]);
                }
                for (other, &(other_c, e)) in model.cholesky_entries[..=index].iter().enumerate() {
                    let terms =
                        z[c].iter().zip(z[other_c]).zip(means(by_dimensions(model.dims, d, e)));
                    by.iter_mut().zip(terms).for_each(|(by, ((a, b), mean))| *by = a * b * mean);
                    out[parts.size + other] += crate::lanes::sum(&by[..rows.len()]);
                }
            }
        }
    }

    /// Take in the scores at one vector of nodes.
    #[inline(always)]
    pub fn add_score_covariance(
        &mut self,
        scores: &[V<S>],
        means: &[f64],
        weight: V<S>,
        hessian: &mut Symmetric,
    ) {
        // A small group meets few of many coded columns, and its few products are taken at once.
        if scores.len() > MANY_PARAMETERS {
            self.nonzero.clear();
            for (j, (&score, &mean)) in scores.iter().zip(means).enumerate() {
                if mean != 0.0 || score.simd_ne(0.0).any_true() {
                    self.nonzero.push((j, score - mean));
                }
            }
            if 2 * self.nonzero.len() < scores.len() {
                for (count, &(i, a)) in self.nonzero.iter().enumerate() {
                    let row = hessian.row(i);
                    let weighted = a * weight;
                    for &(j, b) in &self.nonzero[..=count] {
                        row[j] += (weighted * b).reduce_sum();
                    }
                }
                return;
            }
        }
        let at = self.weights.len();
        for ((column, &score), &mean) in
            self.centred_scores.chunks_exact_mut(STRIDE).zip(scores).zip(means)
        {
            (score - mean).store_slice(&mut column[at..at + LANES]);
        }
        self.weights.extend_from_slice(weight.as_array());
        if self.weights.len() == BLOCK {
            self.flush(hessian);
        }
    }

    /// Add the covariance of the buffered node scores.
    pub fn flush(&mut self, hessian: &mut Symmetric) {
        let columns: Vec<&[f64]> = self.centred_scores.chunks_exact(STRIDE).collect();
        products(&columns, &columns, &self.weights, true, &mut |i, j, sum| {
            hessian.row(i)[j] += sum
        });
        self.weights.clear();
    }
}
