//! A cluster's posterior mode and curvature, by Newton's method with elimination up the tree.
//!
//! This solves equation 11 of docs/methods.md.

use super::Nested;
use super::cluster::{Cluster, Path, Table};
use super::rows::MixedRows;
use crate::Result;
use crate::independent::Terms;
use crate::lanes::{LANES, sum};
use crate::likelihood::pair;

/// A tolerance for modes that only serve as a start. They take their last step unchecked.
pub const ROUGH: f64 = 0.05;
/// One for modes that are reported: 1e-8 posterior standard deviations.
pub const FOR_PREDICTION: f64 = 1e-16;
/// One for modes under a gradient, which is then differenced for standard errors.
pub const FOR_GRADIENT: f64 = 1e-24;
/// Newton steps and halvings together. A search usually takes fewer than ten.
const MOST_STEPS: usize = 300;
/// With a smaller squared step, a fall in the value is rounding, and the step is not halved.
const WHOLE_STEP: f64 = 1e-6;
/// The least fraction of a step that is tried.
const SHORTEST_STEP: f64 = 1e-12;
/// Below this Newton's method converges quadratically, so a squared step that does not shrink to
/// `STALLED` times the last one is rounding.
const ROUNDING: f64 = 1e-13;
const STALLED: f64 = 0.01;

/// The workspace for one cluster's mode at a time.
pub struct ModeFinder {
    path: Path,
    /// For each group and each dimension of its path: the gradient, then the precision's row.
    blocks: Table,
    /// The rows' random part at the mode, by shifted predictor.
    pub shifts: Vec<Vec<f64>>,
    terms: Terms,
    /// The Newton step, by group and dimension.
    step: Table,
    standard_step: Vec<f64>,
    /// For a leaf and each effect: Z' l', then Z' l'' Z.
    pub moments: Table,
}

impl ModeFinder {
    pub fn new(model: &Nested<impl MixedRows>) -> Self {
        let effects = model.effects();
        Self {
            path: Path::new(model),
            blocks: Table::new(0, 1 + model.dims),
            shifts: vec![Vec::new(); model.rows.shifted()],
            terms: Terms::new(model.rows.predictors()),
            step: Table::new(0, model.dims),
            standard_step: vec![0.0; model.dims],
            moments: Table::new(effects, 1 + effects),
        }
    }

    /// Move `nodes` to the mode, from where they are, until the squared Newton step in posterior
    /// standard deviations is below `tolerance`.
    pub fn find(
        &mut self,
        cluster: &Cluster<impl MixedRows>,
        nodes: &mut [f64],
        tolerance: f64,
    ) -> Result<()> {
        if !nodes[0].is_finite() {
            nodes.fill(0.0);
        }
        let mut best = f64::NEG_INFINITY;
        let mut decrement = f64::INFINITY;
        let mut taken = 1.0;
        for _ in 0..MOST_STEPS {
            cluster.run.check()?;
            let value = self.expand(cluster, nodes);
            // The posterior is log-concave, so a short enough step always gains.
            if value < best && decrement > WHOLE_STEP && taken > SHORTEST_STEP {
                taken *= 0.5;
                self.advance(cluster, nodes, -taken);
                continue;
            }
            let before = decrement;
            decrement = self.solve(cluster, nodes);
            let only_rounding_is_left = before < ROUNDING && decrement > STALLED * before;
            if decrement < tolerance || only_rounding_is_left || !decrement.is_finite() {
                if tolerance >= ROUGH && decrement < tolerance {
                    self.advance(cluster, nodes, 1.0);
                }
                break;
            }
            best = value;
            taken = 1.0;
            self.advance(cluster, nodes, 1.0);
        }
        Ok(())
    }

    fn advance(&self, cluster: &Cluster<impl MixedRows>, nodes: &mut [f64], length: f64) {
        for g in 0..cluster.len() {
            for d in cluster.grid(g).dims.clone() {
                nodes[cluster.node_row(g, d).start] += length * self.step[g][d];
            }
        }
    }

    /// The log posterior at the nodes' centres, leaving its row derivatives in `terms`.
    fn expand(&mut self, cluster: &Cluster<impl MixedRows>, nodes: &[f64]) -> f64 {
        let shifts = &mut self.shifts[..cluster.model.rows.shifted()];
        for shift in &mut *shifts {
            // With room for a whole last vector.
            shift.resize(shift.len().max(cluster.rows(0).len() + LANES), 0.0);
        }
        let mut value = 0.0;
        for g in 0..cluster.len() {
            cluster.enter(g, nodes, &mut self.path);
            let square: f64 = cluster.grid(g).dims.clone().map(|d| self.path.v[d][0].powi(2)).sum();
            value -= 0.5 * cluster.copies(g) * square;
            if !cluster.is_leaf(g) {
                continue;
            }
            for (shifted, shift) in shifts.iter_mut().enumerate() {
                let first = shifted * (1 + cluster.slopes.len());
                cluster.combine(g, |c| self.path.u[first + c][0], &mut shift[cluster.own_rows(g)]);
            }
        }
        cluster.model.rows.expand(cluster.prepared, cluster.rows(0), shifts, &mut self.terms);
        let leaves = (0..cluster.len()).filter(|&g| cluster.is_leaf(g));
        leaves.fold(value, |value, g| {
            value + cluster.copies(g) * sum(&self.terms.value[cluster.own_rows(g)])
        })
    }

    /// Fill `moments` for leaf `g` from the cluster's row derivatives in the shifted predictors.
    pub fn gather(
        moments: &mut Table,
        cluster: &Cluster<impl MixedRows>,
        g: usize,
        first: &[Vec<f64>],
        second: &[Vec<f64>],
    ) {
        let rows = cluster.rows(g);
        let own = cluster.own_rows(g);
        let width = 1 + cluster.slopes.len();
        let slopes = || cluster.slopes.iter().enumerate().map(|(c, z)| (c + 1, &z[rows.clone()]));
        for a in 0..cluster.model.rows.shifted() {
            let first = &first[a][own.clone()];
            moments[a * width][0] = sum(first);
            for (c, slope) in slopes() {
                moments[a * width + c][0] = slope.iter().zip(first).map(|(z, l)| z * l).sum();
            }
            for b in 0..=a {
                let second = &second[pair(a, b)][own.clone()];
                let mut set = |c: usize, e: usize, value: f64| {
                    moments[a * width + c][1 + b * width + e] = value;
                    if b < a {
                        moments[b * width + e][1 + a * width + c] = value;
                    }
                };
                set(0, 0, sum(second));
                for (c, slope) in slopes() {
                    for e in 0..=c {
                        let terms = slope.iter().zip(second).zip(rows.clone());
                        let value = terms.map(|((z, l), row)| z * l * cluster.z(e, row)).sum();
                        set(c, e, value);
                        set(e, c, value);
                    }
                }
            }
        }
    }

    /// Write the factor A of the inverse precision into `nodes`, and find the Newton step.
    /// With the precision R'R, R lower triangular, A is the inverse of R.
    fn solve(&mut self, cluster: &Cluster<impl MixedRows>, nodes: &mut [f64]) -> f64 {
        let dims = cluster.model.dims;
        self.blocks.reset(cluster.len() * dims);
        self.step.reset(cluster.len());
        for g in (0..cluster.len()).rev() {
            let own = cluster.grid(g).dims.clone();
            let at = g * dims;
            if cluster.is_leaf(g) {
                let Terms { first, second, .. } = &self.terms;
                Self::gather(&mut self.moments, cluster, g, first, second);
                for (c, d, value) in cluster.cholesky_entries() {
                    self.blocks[at + d][0] += value * self.moments[c][0];
                    for (other_c, e, other) in
                        cluster.cholesky_entries().filter(|other| other.1 <= d)
                    {
                        self.blocks[at + d][1 + e] -= value * other * self.moments[c][1 + other_c];
                    }
                }
            }
            for d in own.clone().rev() {
                let row = &mut self.blocks[at + d];
                row[0] -= nodes[cluster.node_row(g, d).start];
                let pivot = (row[1 + d].max(0.0) + 1.0).sqrt();
                row[..=d].iter_mut().for_each(|x| *x /= pivot);
                row[1 + d] = pivot;
                for e in 0..d {
                    for k in 0..=1 + e {
                        self.blocks[at + e][k] -=
                            self.blocks[at + d][1 + e] * self.blocks[at + d][k];
                    }
                }
            }
            let above = cluster.parent(g) * dims;
            for d in 0..own.start {
                for k in 0..=1 + d {
                    self.blocks[above + d][k] += cluster.weight(g) * self.blocks[at + d][k];
                }
            }
        }
        let mut decrement = 0.0;
        for g in 0..cluster.len() {
            for d in cluster.grid(g).dims.clone() {
                let r = &self.blocks[g * dims + d];
                let a = &mut self.path.v;
                self.standard_step[d] = r[0];
                decrement += r[0] * r[0];
                for e in 0..=d {
                    let known: f64 = (e..d).map(|k| r[1 + k] * a[k][1 + e]).sum();
                    a[d][1 + e] = (f64::from(e == d) - known) / r[1 + d];
                    self.step[g][d] += a[d][1 + e] * self.standard_step[e];
                }
                nodes[cluster.node_row(g, d)][1..=1 + d].copy_from_slice(&a[d][1..=1 + d]);
            }
        }
        decrement
    }
}
