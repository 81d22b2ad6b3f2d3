//! What the gradient gains when the nodes follow the posterior mode and curvature.
//!
//! The precision is H = I - sum l'' b b', where b = L'z is a row's covariates for v, and A A' is
//! its inverse. A change dH moves A by -A low(A' dH A), `low` being the lower triangle with half
//! the diagonal. The mode moves by the inverse of H times the change in the slope. Both are carried
//! backwards here from the derivatives in the nodes' maps, one sweep of the tree for each step.
//!
//! These are equations 19 and 20 of docs/methods.md.

use super::Nested;
use super::cluster::{Cluster, Path, Table};
use super::mode::ModeFinder;
use crate::cumulative_link::{Depth, POSITION, PREDICTORS};
use crate::independent::Terms;
use crate::likelihood::pair;

/// The workspace for one cluster at a time.
pub struct NodeMovement {
    path: Path,
    terms: Terms,
    /// The symmetric S along the path, for which the likelihood changes by -trace(S A' dH A).
    trace_weights: Table,
    /// U S and U S U', where U = L A.
    u_s: Table,
    u_s_u: Table,
    /// Each row's derivative of the likelihood in its own l''.
    leverage: Vec<f64>,
    /// Each row's derivative of the likelihood in each linear predictor.
    by_predictor: Vec<Vec<f64>>,
    /// The derivative of the likelihood in the mode, times A'.
    standard: Vec<f64>,
}

impl NodeMovement {
    /// Sized for the model's effects.
    pub fn new(model: &Nested) -> Self {
        let dims = model.dims;
        let columns = model.z.size();
        Self {
            path: Path::new(model),
            terms: Terms::new(PREDICTORS),
            trace_weights: Table::new(dims, dims),
            u_s: Table::new(columns, dims),
            u_s_u: Table::new(columns, columns),
            leverage: Vec::new(),
            by_predictor: vec![Vec::new(); PREDICTORS],
            standard: vec![0.0; dims],
        }
    }

    /// Add the movement's terms to the cluster's `score`. `modes` has just found `nodes`, and
    /// `adjoints`, from `Derivatives`, is overwritten.
    pub fn add(
        &mut self,
        cluster: &Cluster,
        nodes: &[f64],
        modes: &mut ModeFinder,
        adjoints: &mut Table,
        score: &mut [f64],
    ) {
        let model = cluster.model;
        let rows = cluster.rows(0);
        model.rows.derive(
            cluster.prepared,
            rows.clone(),
            Some(&modes.shift),
            Depth::Third,
            &mut self.terms,
        );
        self.by_predictor
            .iter_mut()
            .chain([&mut self.leverage])
            .for_each(|x| x.resize(rows.len(), 0.0));
        let (fixed, cholesky_entries) = score.split_at_mut(model.rows.parts.size);
        self.standardize(cluster, nodes, adjoints);
        pass_up(cluster, adjoints, |d| 1..2 + d);
        self.through_curvature(cluster, nodes, adjoints, &mut modes.moments, cholesky_entries);
        pass_up(cluster, adjoints, |_| 0..1);
        self.through_mode(cluster, nodes, adjoints, cholesky_entries);
        model.rows.parts.add_gradient(rows, &self.by_predictor, fixed);
    }

    /// Multiply each group's derivatives by A', and add that of ln det A.
    fn standardize(&mut self, cluster: &Cluster, nodes: &[f64], adjoints: &mut Table) {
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

    fn through_curvature(
        &mut self,
        cluster: &Cluster,
        nodes: &[f64],
        adjoints: &mut Table,
        moments: &mut Table,
        by_entry: &mut [f64],
    ) {
        let dims = cluster.model.dims;
        let columns = cluster.model.z.size();
        for g in 0..cluster.len() {
            cluster.enter(g, nodes, &mut self.path);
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
            let Path { v, u } = &self.path;
            for c in 0..columns {
                for d in 0..dims {
                    self.u_s[c][d] = inner(&u[c][1..], &self.trace_weights[d]);
                }
                for e in 0..columns {
                    self.u_s_u[c][e] = inner(&self.u_s[c], &u[e][1..]);
                }
            }
            let position_adjoints = &mut self.by_predictor[POSITION];
            for (i, row) in cluster.own_rows(g).zip(cluster.rows(g)) {
                let along = |c: usize| {
                    (0..columns).map(|e| self.u_s_u[c][e] * cluster.z(e, row)).sum::<f64>()
                };
                self.leverage[i] = (0..columns).map(|c| cluster.z(c, row) * along(c)).sum();
                position_adjoints[i] = self.leverage[i] * self.terms.third[POSITION][i];
            }
            ModeFinder::gather(moments, cluster, g, position_adjoints, &self.terms.second[0]);
            for d in 0..dims {
                adjoints[g * dims + d][0] +=
                    (0..columns).map(|c| u[c][1 + d] * moments[c][0]).sum::<f64>();
            }
            for (out, (c, d, _)) in by_entry.iter_mut().zip(cluster.cholesky_entries()) {
                let terms =
                    (0..columns).map(|e| moments[c][1 + e] * inner(&v[d][1..], &self.u_s[e]));
                *out += 2.0 * cluster.copies(g) * terms.sum::<f64>();
            }
        }
    }

    fn through_mode(
        &mut self,
        cluster: &Cluster,
        nodes: &[f64],
        adjoints: &Table,
        by_entry: &mut [f64],
    ) {
        let columns = cluster.model.z.size();
        for g in 0..cluster.len() {
            cluster.enter(g, nodes, &mut self.path);
            for d in cluster.grid(g).dims.clone() {
                self.standard[d] = adjoints[g * cluster.model.dims + d][0];
            }
            if !cluster.is_leaf(g) {
                continue;
            }
            let Path { v, u } = &self.path;
            let copies = cluster.copies(g);
            // The derivative of the likelihood in the leaf's Z' l'.
            let by_column = &mut self.u_s_u[0];
            (0..columns).for_each(|c| by_column[c] = inner(&u[c][1..], &self.standard));
            for (i, row) in cluster.own_rows(g).zip(cluster.rows(g)) {
                let by_slope: f64 = (0..columns).map(|c| by_column[c] * cluster.z(c, row)).sum();
                for predictor in 0..PREDICTORS {
                    let through_curvature = self.leverage[i] * self.terms.third[predictor][i];
                    let through_mode = by_slope * self.terms.second[pair(predictor, POSITION)][i];
                    self.by_predictor[predictor][i] = copies * (through_curvature + through_mode);
                }
            }
            for (out, (c, d, _)) in by_entry.iter_mut().zip(cluster.cholesky_entries()) {
                let mode = v[d][0];
                let shift = copies * inner(&v[d][1..], &self.standard);
                for (i, row) in cluster.own_rows(g).zip(cluster.rows(g)) {
                    let position = self.by_predictor[POSITION][i];
                    let slope = self.terms.first[POSITION][i];
                    *out += cluster.z(c, row) * (position * mode + slope * shift);
                }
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
    cluster: &Cluster,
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
