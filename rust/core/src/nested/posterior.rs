//! A cluster's integral over its nodes, the posterior on them, and mean-variance adaptation.
//!
//! These are equations 7, 9 and 10 of docs/methods.md.

use super::Nested;
use super::cluster::{Cluster, Path, Table};
use super::mode::{ModeFinder, ROUGH};
use super::rows::MixedRows;
use super::tile::{KeptTiles, TILE};
use crate::Result;
use crate::lanes::{V, exp, splat};
use crate::products::BLOCK;
use crate::run::pieces;
use fearless_simd::prelude::*;
use std::ops::Range;

/// Adaptation ends when the next move would be this small, in posterior standard deviations.
const SETTLED: f64 = 1e-8;
/// After a move this small, one more integral usually ends it.
const NEAR: f64 = 0.1;
/// A move this large means that the nodes missed the posterior, and the mode is a better guide.
const LOST: f64 = 1.5;
/// The most that one move may shrink the nodes: a posterior on one node has no variance.
const SHRINK: f64 = 0.25;
/// Adaptation usually takes fewer than five.
const MOST_MOVES: usize = 100;
/// The range of Aitken's multiple of a move. Only a move below `NEAR` is lengthened.
const SHORTEST_MOVE: f64 = 0.05;
const LONGEST_MOVE: f64 = 3.0;

/// Working space for a block of rows.
#[derive(Clone)]
struct Scratch<S: Simd> {
    /// The effects at one vector of nodes.
    u: Vec<V<S>>,
    /// The block's log probability at every vector of nodes.
    values: Vec<V<S>>,
}

/// The posterior probabilities of one cluster's nodes.
pub struct NodePosterior<S: Simd, M: MixedRows> {
    simd: S,
    path: Path,
    scratch: Scratch<S>,
    /// Where each group's vectors start in the two arrays below.
    pub slots: Vec<usize>,
    /// The probability of each node given the node above it.
    pub conditional: Vec<V<S>>,
    /// The probability of each node together with those above it.
    pub joint: Vec<V<S>>,
    /// The posterior mean and Cholesky factor of z along the path.
    moments: Table,
    /// The nodes that match those moments.
    pub proposal: Vec<f64>,
    last_move: Vec<f64>,
    /// Whether derivatives follow each integral.
    keeps_derivatives: bool,
    pub kept: KeptTiles<S, M>,
}

impl<S: Simd, M: MixedRows> NodePosterior<S, M> {
    #[inline(always)]
    pub fn new(simd: S, model: &Nested<M>, keeps_derivatives: bool) -> Self {
        Self {
            simd,
            path: Path::new(model),
            scratch: Scratch { u: vec![splat(simd, 0.0); model.effects()], values: Vec::new() },
            slots: Vec::new(),
            conditional: Vec::new(),
            joint: Vec::new(),
            moments: Table::new(model.dims, 1 + model.dims),
            proposal: Vec::new(),
            last_move: Vec::new(),
            keeps_derivatives,
            kept: KeptTiles::new(),
        }
    }

    /// The log integral, with `nodes` moved to the posterior's own mean and covariance. They stop
    /// one negligible move short, which is left in `proposal`.
    pub fn adapt(
        &mut self,
        cluster: &Cluster<M>,
        nodes: &mut [f64],
        modes: &mut ModeFinder,
    ) -> Result<f64> {
        let mut from_mode = !nodes[0].is_finite();
        if from_mode {
            modes.find(cluster, nodes, ROUGH)?;
        }
        let mut value = 0.0;
        let mut before = 0.0;
        let mut length = 1.0f64;
        for _ in 0..MOST_MOVES {
            let likely_last = 0.0 < before && before < NEAR;
            value = self.integrate(cluster, nodes, likely_last)?;
            let moved = self.propose(cluster, nodes);
            // The moves shrink geometrically, so the last two predict the next.
            let settled = moved < 10.0 * SETTLED || moved * moved < SETTLED * before;
            if settled || !value.is_finite() {
                break;
            }
            if moved > LOST && !from_mode {
                modes.find(cluster, nodes, ROUGH)?;
                from_mode = true;
                before = 0.0;
                continue;
            }
            // A skewed posterior on few nodes makes the moves swing or creep. Aitken's rule finds
            // the step that would cancel the change between the last two.
            let mut along = 0.0;
            let mut change = 0.0;
            self.last_move.resize(nodes.len(), 0.0);
            for ((last, to), from) in self.last_move.iter_mut().zip(&self.proposal).zip(&*nodes) {
                let difference = to - from - *last;
                along -= *last * difference;
                change += difference * difference;
                *last = to - from;
            }
            let usable = before > 0.0 && along > 0.0;
            let longest = if moved < NEAR { LONGEST_MOVE } else { 1.0 };
            length =
                if usable { (length * along / change).clamp(SHORTEST_MOVE, longest) } else { 1.0 };
            nodes.iter_mut().zip(&self.last_move).for_each(|(x, step)| *x += length * step);
            before = moved;
        }
        Ok(value)
    }

    /// The log integral at `nodes`, leaving the posterior on them. They are likely the `last`
    /// tried.
    #[inline(never)]
    pub fn integrate(&mut self, cluster: &Cluster<M>, nodes: &[f64], last: bool) -> Result<f64> {
        let keep = self.kept.begin(cluster, last && self.keeps_derivatives);
        self.simd.vectorize(
            #[inline(always)]
            || {
                let value = self.log_terms(cluster, nodes, keep)? + self.sum_up(cluster, nodes);
                self.spread_down(cluster);
                Ok(value)
            },
        )
    }

    /// Put each node's log term in `conditional`, less a constant for each leaf, whose sum is
    /// returned. Taking it out keeps the differences between nodes exact in a huge group.
    #[inline(always)]
    fn log_terms(&mut self, cluster: &Cluster<M>, nodes: &[f64], keep: bool) -> Result<f64> {
        let simd = self.simd;
        let mut taken_out = 0.0;
        self.slots.clear();
        self.conditional.clear();
        for g in 0..cluster.len() {
            cluster.enter(g, nodes, &mut self.path);
            let grid = cluster.grid(g);
            let slot = self.conditional.len();
            self.slots.push(slot);
            for parent in 0..grid.parents {
                for (k, ln_weights) in grid.ln_weights.iter().enumerate() {
                    let mut term = V::load_array_ref(simd, ln_weights);
                    for d in grid.dims.clone() {
                        let v = grid.affine(simd, parent * grid.run + k, &self.path.v[d]);
                        term = (v * -0.5).mul_add(v, term);
                    }
                    self.conditional.push(term);
                }
            }
            if !cluster.is_leaf(g) {
                continue;
            }
            let maps = &self.path.u;
            let terms = &mut self.conditional[slot..];
            let mut constant = 0.0;
            if let Some(shares) = cluster.shares(g) {
                let blank = vec![splat(simd, 0.0); terms.len()];
                let scratch = &self.scratch;
                let shares = cluster.run.map(shares, |rows| {
                    let mut terms = blank.clone();
                    Ok((
                        add_rows(
                            simd,
                            cluster,
                            rows,
                            maps,
                            &mut scratch.clone(),
                            &mut terms,
                            None,
                        )?,
                        terms,
                    ))
                })?;
                for (own_constant, own_terms) in shares {
                    constant += own_constant;
                    for (term, own) in terms.iter_mut().zip(own_terms) {
                        *term += own;
                    }
                }
            } else {
                let kept = keep.then_some(&mut self.kept);
                constant =
                    add_rows(simd, cluster, cluster.rows(g), maps, &mut self.scratch, terms, kept)?;
            }
            taken_out += cluster.copies(g) * constant;
        }
        Ok(taken_out)
    }

    /// Integrate each group into its parent's terms, innermost first.
    #[inline(always)]
    fn sum_up(&mut self, cluster: &Cluster<M>, nodes: &[f64]) -> f64 {
        let mut value = 0.0;
        for g in (0..cluster.len()).rev() {
            let grid = cluster.grid(g);
            let volume: f64 =
                grid.dims.clone().map(|d| nodes[cluster.node_row(g, d)][1 + d]).product();
            for (parent, &(vector, lane)) in grid.parent_places.iter().enumerate() {
                let terms = &mut self.conditional[self.slots[g] + parent * grid.run..][..grid.run];
                let mut peak = terms[0];
                let mut total = splat(self.simd, 0.0);
                for &term in &terms[1..] {
                    peak = peak.max(term);
                }
                let peak = peak.reduce_max();
                for term in terms.iter_mut() {
                    *term = exp(*term - peak);
                    total += *term;
                }
                let total = total.reduce_sum();
                for term in terms {
                    *term *= 1.0 / total;
                }
                value = peak + (total * volume).ln();
                if g > 0 {
                    let above = self.slots[cluster.parent(g)];
                    self.conditional[above + vector][lane] += cluster.weight(g) * value;
                }
            }
        }
        value
    }

    #[inline(always)]
    fn spread_down(&mut self, cluster: &Cluster<M>) {
        self.joint.clear();
        for g in 0..cluster.len() {
            let grid = cluster.grid(g);
            let above = self.slots[cluster.parent(g)];
            for (parent, &(vector, lane)) in grid.parent_places.iter().enumerate() {
                let share = if g == 0 { 1.0 } else { self.joint[above + vector][lane] };
                for &given in &self.conditional[self.slots[g] + parent * grid.run..][..grid.run] {
                    self.joint.push(given * share);
                }
            }
        }
    }

    /// Fill `proposal`, and return the largest move to it. If z has posterior mean `mu` and
    /// Cholesky factor `M`, the nodes `m + A z` become `m + A mu + A M z`.
    #[inline(never)]
    fn propose(&mut self, cluster: &Cluster<M>, nodes: &[f64]) -> f64 {
        self.proposal.clear();
        self.proposal.resize(nodes.len(), 0.0);
        let mut moved: f64 = 0.0;
        for g in 0..cluster.len() {
            for d in cluster.grid(g).dims.clone() {
                self.raw_moments(cluster, g, d);
                let moments = &mut self.moments;
                moved = moved.max(moments[d][0].abs());
                for e in 0..=d {
                    let known: f64 = (0..=e).map(|k| moments[d][k] * moments[e][k]).sum();
                    let rest = moments[d][1 + e] - known;
                    moments[d][1 + e] = if e < d {
                        rest / moments[e][1 + e]
                    } else {
                        rest.max(SHRINK * SHRINK).sqrt()
                    };
                    let ratio = moments[d][1 + e];
                    moved =
                        moved.max(if e < d { ratio.abs() } else { ratio.max(1.0 / ratio) - 1.0 });
                }
                let old = &nodes[cluster.node_row(g, d)];
                let new = &mut self.proposal[cluster.node_row(g, d)];
                new[0] = old[0];
                for e in 0..=d {
                    (0..=1 + e).for_each(|k| new[k] += old[1 + e] * moments[e][k]);
                }
            }
        }
        moved
    }

    /// E z_d, and E z_d z_e for e up to d.
    #[inline(always)]
    fn raw_moments(&mut self, cluster: &Cluster<M>, g: usize, d: usize) {
        let simd = self.simd;
        let grid = cluster.grid(g);
        let joint = &self.joint[self.slots[g]..][..grid.vectors()];
        let out = &mut self.moments[d];
        simd.vectorize(
            #[inline(always)]
            || {
                for k in 0..=1 + d {
                    let mut total = splat(simd, 0.0);
                    for (vector, &share) in joint.iter().enumerate() {
                        let weight =
                            if k == 0 { share } else { share * grid.z(simd, vector, k - 1) };
                        total = weight.mul_add(grid.z(simd, vector, d), total);
                    }
                    out[k] = total.reduce_sum();
                }
            },
        )
    }
}

/// Add the log probability of a leaf's `rows` to each node's term, less the constant returned.
#[inline(never)]
fn add_rows<S: Simd, M: MixedRows>(
    simd: S,
    cluster: &Cluster<M>,
    rows: Range<usize>,
    maps: &Table,
    Scratch { u, values }: &mut Scratch<S>,
    terms: &mut [V<S>],
    mut kept: Option<&mut KeptTiles<S, M>>,
) -> Result<f64> {
    let grid = cluster.model.leaf_grid();
    let mut taken_out = 0.0;
    simd.vectorize(
        #[inline(always)]
        || {
            for rows in pieces(rows, if kept.is_some() { TILE } else { BLOCK }) {
                cluster.run.check()?;
                let mut largest = splat(simd, f64::NEG_INFINITY);
                values.clear();
                for vector in 0..terms.len() {
                    for c in 0..u.len() {
                        u[c] = grid.affine(simd, vector, &maps[c]);
                    }
                    let value = match &mut kept {
                        Some(kept) => M::value_and_derivatives(
                            simd,
                            cluster,
                            rows.clone(),
                            u,
                            kept.next(simd, &cluster.model.rows),
                        ),
                        None => M::value(simd, cluster, rows.clone(), u),
                    };
                    largest = largest.max(value);
                    values.push(value);
                }
                // It must be the largest of all: a far node's value can swamp every other's digits.
                let constant = largest.reduce_max();
                for (term, value) in terms.iter_mut().zip(&*values) {
                    *term += *value - constant;
                }
                taken_out += constant;
            }
            Ok(taken_out)
        },
    )
}
