//! What the gradient gains when the nodes follow the posterior mode and curvature.
//!
//! The precision is H = I - sum B l'' B', where B = L'z holds a row's covariates for v, and A A' is
//! its inverse. A change dH moves A by -A low(A' dH A), `low` being the lower triangle with half
//! the diagonal. The mode moves by the inverse of H times the change in the slope. Both are carried
//! backwards here from the derivatives in the nodes' maps, one sweep of the tree for each step.
//!
//! These are equations 19 and 20 of docs/methods.md.

use super::Nested;
use super::cluster::{Cluster, Path, Table};
use super::mode::ModeFinder;
use super::rows::MixedRows;
use crate::independent::Terms;
use crate::lanes::sum;
use crate::likelihood::pair;

/// The workspace for one cluster at a time.
pub struct NodeMovement {
    path: Path,
    terms: Terms,
    /// The symmetric S along the path, for which the likelihood changes by -trace(S A' dH A).
    trace_weights: Table,
    /// U S by group and effect, and U S U', where U = L A.
    u_s: Table,
    u_s_u: Table,
    /// Each row's derivative of the likelihood in its own l'', by pair of shifted predictors.
    leverage: Vec<Vec<f64>>,
    /// Each row's derivative of the likelihood in each linear predictor.
    by_predictor: Vec<Vec<f64>>,
    /// The derivative of the likelihood in the mode, times A'.
    standard: Vec<f64>,
}

impl NodeMovement {
    /// Sized for the model's effects.
    pub fn new(model: &Nested<impl MixedRows>) -> Self {
        let dims = model.dims;
        let effects = model.effects();
        let predictors = model.rows.predictors();
        Self {
            path: Path::new(model),
            terms: Terms::new(predictors),
            trace_weights: Table::new(dims, dims),
            u_s: Table::new(0, dims),
            u_s_u: Table::new(effects, effects),
            leverage: vec![Vec::new(); pair(model.rows.shifted(), 0)],
            by_predictor: vec![Vec::new(); predictors],
            standard: vec![0.0; dims],
        }
    }

    /// Add the movement's terms to the cluster's `score`. `modes` has just found `nodes`, and
    /// `adjoints`, from `Derivatives`, is overwritten.
    pub fn add(
        &mut self,
        cluster: &Cluster<impl MixedRows>,
        nodes: &[f64],
        modes: &mut ModeFinder,
        adjoints: &mut Table,
        score: &mut [f64],
    ) {
        let model = cluster.model;
        let rows = cluster.rows(0);
        self.by_predictor
            .iter_mut()
            .chain(&mut self.leverage)
            .for_each(|x| x.resize(rows.len(), 0.0));
        let (fixed, cholesky_entries) = score.split_at_mut(model.rows.parts().size);
        self.standardize(cluster, nodes, adjoints);
        pass_up(cluster, adjoints, |d| 1..2 + d);
        self.find_leverage(cluster, nodes, adjoints);
        let Self { leverage, terms, .. } = self;
        model.rows.expand_further(cluster.prepared, rows.clone(), &modes.shifts, leverage, terms);
        self.through_curvature(cluster, nodes, adjoints, &mut modes.moments, cholesky_entries);
        pass_up(cluster, adjoints, |_| 0..1);
        self.through_mode(cluster, nodes, adjoints, cholesky_entries);
        model.rows.parts().add_gradient(rows, &self.by_predictor, fixed);
    }

    /// Multiply each group's derivatives by A', and add that of ln det A.
    fn standardize(
        &mut self,
        cluster: &Cluster<impl MixedRows>,
        nodes: &[f64],
        adjoints: &mut Table,
    ) {
        for g in 0..cluster.len() {
            cluster.enter(g, nodes, &mut self.path);
            let own = cluster.grid(g).dims.clone();
            let at = g * cluster.model.dims;
            for d in 0..own.end {
                for k in 0..=1 + d {
                    let terms = (d..own.end).map(|h| self.path.v[h][1 + d] * adjoints[at + h][k]);
                    adjoints[at + d][k] = terms.sum();
                }
                adjoints[at + d][1 + d] += f64::from(own.contains(&d));
            }
        }
    }

    /// After `standardize`, a lone group's path is still in place.
    #[inline(always)]
    fn enter_again(&mut self, cluster: &Cluster<impl MixedRows>, g: usize, nodes: &[f64]) {
        if cluster.len() > 1 {
            cluster.enter(g, nodes, &mut self.path);
        }
    }

    fn find_leverage(
        &mut self,
        cluster: &Cluster<impl MixedRows>,
        nodes: &[f64],
        adjoints: &Table,
    ) {
        let dims = cluster.model.dims;
        let effects = cluster.model.effects();
        let width = cluster.model.z.size();
        self.u_s.reset(cluster.len() * effects);
        for g in 0..cluster.len() {
            self.enter_again(cluster, g, nodes);
            for d in cluster.grid(g).dims.clone() {
                for e in 0..=d {
                    let half = 0.5 * adjoints[g * dims + d][1 + e];
                    self.trace_weights[d][e] = half;
                    self.trace_weights[e][d] = half;
                }
            }
            if !cluster.is_leaf(g) {
                continue;
            }
            let u = &self.path.u;
            for c in 0..effects {
                let u_s = &mut self.u_s[g * effects + c];
                for d in 0..dims {
                    u_s[d] = inner(&u[c][1..], &self.trace_weights[d]);
                }
                for e in 0..effects {
                    self.u_s_u[c][e] = inner(u_s, &u[e][1..]);
                }
            }
            for a in 0..cluster.model.rows.shifted() {
                for b in 0..=a {
                    let leverage = &mut self.leverage[pair(a, b)][cluster.own_rows(g)];
                    let entries = |c: usize| &self.u_s_u[a * width + c][b * width..];
                    cluster.combine(g, |e| entries(0)[e], leverage);
                    for (c, slope) in cluster.slopes.iter().enumerate() {
                        // `by_predictor` is free until `through_mode`.
                        let along = &mut self.by_predictor[0][cluster.own_rows(g)];
                        cluster.combine(g, |e| entries(c + 1)[e], along);
                        let terms = along.iter().zip(&slope[cluster.rows(g)]);
                        leverage.iter_mut().zip(terms).for_each(|(sum, (x, z))| *sum += x * z);
                    }
                }
            }
        }
    }

    fn through_curvature(
        &mut self,
        cluster: &Cluster<impl MixedRows>,
        nodes: &[f64],
        adjoints: &mut Table,
        moments: &mut Table,
        by_entry: &mut [f64],
    ) {
        let dims = cluster.model.dims;
        let effects = cluster.model.effects();
        for g in 0..cluster.len() {
            self.enter_again(cluster, g, nodes);
            if !cluster.is_leaf(g) {
                continue;
            }
            let Path { v, u } = &self.path;
            ModeFinder::gather(moments, cluster, g, &self.terms.third, &self.terms.second);
            for d in 0..dims {
                adjoints[g * dims + d][0] +=
                    (0..effects).map(|c| u[c][1 + d] * moments[c][0]).sum::<f64>();
            }
            for (out, (c, d, _)) in by_entry.iter_mut().zip(cluster.cholesky_entries()) {
                let term = |e| moments[c][1 + e] * inner(&v[d][1..], &self.u_s[g * effects + e]);
                *out += 2.0 * cluster.copies(g) * (0..effects).map(term).sum::<f64>();
            }
        }
    }

    fn through_mode(
        &mut self,
        cluster: &Cluster<impl MixedRows>,
        nodes: &[f64],
        adjoints: &Table,
        by_entry: &mut [f64],
    ) {
        let model = cluster.model;
        let width = model.z.size();
        for g in 0..cluster.len() {
            self.enter_again(cluster, g, nodes);
            for d in cluster.grid(g).dims.clone() {
                self.standard[d] = adjoints[g * model.dims + d][0];
            }
            if !cluster.is_leaf(g) {
                continue;
            }
            let Path { v, u } = &self.path;
            let copies = cluster.copies(g);
            let own = cluster.own_rows(g);
            // The derivative of the likelihood in the leaf's Z' l', and then in each row's l'.
            let by_effect = &mut self.u_s_u[0];
            (0..model.effects()).for_each(|c| by_effect[c] = inner(&u[c][1..], &self.standard));
            let by_slopes = &mut self.leverage[..model.rows.shifted()];
            for (shifted, by_slope) in by_slopes.iter_mut().enumerate() {
                cluster.combine(g, |c| by_effect[shifted * width + c], &mut by_slope[own.clone()]);
            }
            for predictor in 0..model.rows.predictors() {
                let out = &mut self.by_predictor[predictor][own.clone()];
                let third = &self.terms.third[predictor][own.clone()];
                for (shifted, by_slope) in by_slopes.iter().enumerate() {
                    let second = &self.terms.second[pair(predictor, shifted)][own.clone()];
                    let by_slope = &by_slope[own.clone()];
                    for i in 0..out.len() {
                        let before = if shifted == 0 { copies * third[i] } else { out[i] };
                        out[i] = before + copies * by_slope[i] * second[i];
                    }
                }
            }
            for (out, (effect, d, _)) in by_entry.iter_mut().zip(cluster.cholesky_entries()) {
                let (shifted, c) = model.place(effect);
                let mode = v[d][0];
                let shift = copies * inner(&v[d][1..], &self.standard);
                let adjoints = &self.by_predictor[shifted][own.clone()];
                let slopes = &self.terms.first[shifted][own.clone()];
                *out += if c == 0 {
                    mode * sum(adjoints) + shift * sum(slopes)
                } else {
                    let terms =
                        adjoints.iter().zip(slopes).zip(&cluster.slopes[c - 1][cluster.rows(g)]);
                    terms.map(|((adjoint, slope), z)| z * (adjoint * mode + slope * shift)).sum()
                };
            }
        }
    }
}

/// The inner product of a few numbers.
pub fn inner(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Add the given columns of each group's rows for the dimensions above it to its parent's.
fn pass_up(
    cluster: &Cluster<impl MixedRows>,
    adjoints: &mut Table,
    columns: impl Fn(usize) -> std::ops::Range<usize>,
) {
    let dims = cluster.model.dims;
    for g in (1..cluster.len()).rev() {
        for d in 0..cluster.grid(g).dims.start {
            for k in columns(d) {
                adjoints[cluster.parent(g) * dims + d][k] +=
                    cluster.weight(g) * adjoints[g * dims + d][k];
            }
        }
    }
}
