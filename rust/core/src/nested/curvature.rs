//! The two sums that make a Hessian. Each is collapsed to a few numbers a row, or buffered, so that
//! the products with the designs are taken once and in blocks.
//!
//! They are the sums in equation 18 of docs/methods.md.

use super::Nested;
use super::row_means::RowMeans;
use super::rows::MixedRows;
use super::tile::Tile;
use crate::lanes::{LANES, V};
use crate::likelihood::{Symmetric, pair};
use crate::products::{BLOCK, products};
use crate::run::pieces;
use fearless_simd::prelude::*;
use std::ops::Range;

/// Not a power of two, so that the buffer's columns fall in different cache sets.
const STRIDE: usize = BLOCK + LANES;
/// With more parameters than this, it pays to look for the scores that are zero.
const MANY_PARAMETERS: usize = 32;

/// The Hessian's sums over a batch of clusters.
pub struct Curvature<S: Simd> {
    row_means: RowMeans<S>,
    batch: Range<usize>,
    /// Runs of the batch whose products are already in the Hessian.
    done: Vec<Range<usize>>,
    /// Centred node scores by parameter, and their weights.
    centred_scores: Vec<f64>,
    weights: Vec<f64>,
    /// The parameters with a nonzero score at one vector of nodes.
    nonzero: Vec<(usize, V<S>)>,
}

impl<S: Simd> Curvature<S> {
    #[inline(always)]
    pub fn new(simd: S, model: &Nested<impl MixedRows>) -> Self {
        Self {
            row_means: RowMeans::new(simd, model),
            batch: 0..0,
            done: Vec::new(),
            centred_scores: vec![0.0; model.parameters() * STRIDE],
            weights: Vec::with_capacity(BLOCK),
            nonzero: Vec::new(),
        }
    }

    /// Start a batch of these rows.
    pub fn begin(&mut self, batch: Range<usize>) {
        self.row_means.begin(batch.len());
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
        tile: &impl Tile<S>,
        weight: V<S>,
        v: &[V<S>],
        ends: (bool, bool),
    ) {
        let first = self.batch.start;
        self.row_means.add(rows.start - first..rows.end - first, tile, weight, v, ends);
    }

    /// Add the posterior mean of the batch's row Hessians. A Cholesky entry of column `c` on
    /// dimension `d` acts like a column `z_c v_d` of the predictor that its effect shifts.
    pub fn end(&self, model: &Nested<impl MixedRows>, hessian: &mut Symmetric) {
        let parts = model.rows.parts();
        let mut by = [0.0; BLOCK];
        for rows in pieces(self.batch.clone(), BLOCK) {
            if self.done.iter().any(|done| done.start <= rows.start && rows.end <= done.end) {
                continue;
            }
            let z: Vec<&[f64]> = model.z.block(rows.clone()).collect();
            let at = rows.start - self.batch.start;
            let means = |pair, times| self.row_means.of(pair, times).get(at..).unwrap_or_default();
            let pairs = 0..pair(model.rows.predictors(), 0);
            let plain = Vec::from_iter(pairs.map(|pair| means(pair, [None; 2])));
            parts.add_hessian(rows.clone(), &plain, hessian);
            for (index, &(effect, d)) in model.cholesky_entries.iter().enumerate() {
                let (shifted, c) = model.place(effect);
                let out = hessian.row(parts.size + index);
                for part in &parts.parts {
                    let terms =
                        z[c].iter().zip(means(pair(shifted, part.predictor), [Some(d), None]));
                    by.iter_mut().zip(terms).for_each(|(by, (z, mean))| *by = z * mean);
                    part.design.transposed(rows.clone(), &by[..rows.len()], &mut out[part.at..]);
                }
                for (other, &(effect, e)) in model.cholesky_entries[..=index].iter().enumerate() {
                    let (other_shifted, other_c) = model.place(effect);
                    let means = means(pair(shifted, other_shifted), [Some(d), Some(e)]);
                    let terms = z[c].iter().zip(z[other_c]).zip(means);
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
