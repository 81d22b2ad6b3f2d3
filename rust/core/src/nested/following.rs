//! What the gradient gains when the nodes follow the posterior mode and curvature.
//!
//! The precision is H = I - sum l'' b b', where b = L'z is a row's loading on v, and A A' is its
//! inverse. A change dH moves A by -A low(A' dH A), `low` being the lower triangle with half the
//! diagonal. The mode moves by the inverse of H times the change in the slope. Both are carried
//! backwards here from the derivatives in the nodes' maps, one sweep of the tree for each step.

use super::Nested;
use super::family::{Family, Path, Table};
use super::mode::ModeFinder;
use crate::bounded::{CHANNELS, Depth, POSITION};
use crate::independent::Terms;
use crate::likelihood::pair;

pub struct Follower {
    path: Path,
    terms: Terms,
    /// The symmetric S along the path, for which the likelihood changes by -trace(S A' dH A).
    weights: Table,
    /// U S and U S U', where U = L A.
    half: Table,
    whole: Table,
    /// Each row's derivative of the likelihood in its own l''.
    leverage: Vec<f64>,
    /// Each row's derivative of the likelihood in each channel.
    by_channel: Vec<Vec<f64>>,
    standard: Vec<f64>,
}

impl Follower {
    pub fn new(model: &Nested) -> Self {
        let (dims, columns) = (model.dims, model.z.size());
        Self {
            path: Path::new(model),
            terms: Terms::new(CHANNELS),
            weights: Table::new(dims, dims),
            half: Table::new(columns, dims),
            whole: Table::new(columns, columns),
            leverage: Vec::new(),
            by_channel: vec![Vec::new(); CHANNELS],
            standard: vec![0.0; dims],
        }
    }

    pub fn add(
        &mut self,
        family: &Family,
        nodes: &[f64],
        modes: &mut ModeFinder,
        adjoints: &mut Table,
        score: &mut [f64],
    ) {
        let (model, rows) = (family.model, family.rows(0));
        model.rows.derive(
            family.prepared,
            rows.clone(),
            Some(&modes.shift),
            Depth::Third,
            &mut self.terms,
        );
        self.by_channel
            .iter_mut()
            .chain([&mut self.leverage])
            .for_each(|x| x.resize(rows.len(), 0.0));
        let (fixed, loadings) = score.split_at_mut(model.rows.parts.size);
        self.standardize(family, nodes, adjoints);
        pass_up(family, adjoints, |d| 1..2 + d);
        self.through_curvature(family, nodes, adjoints, &mut modes.moments, loadings);
        pass_up(family, adjoints, |_| 0..1);
        self.through_mode(family, nodes, adjoints, loadings);
        model.rows.parts.add_gradient(rows, &self.by_channel, fixed);
    }

    /// Multiply each group's derivatives by A', and add that of ln det A.
    fn standardize(&mut self, family: &Family, nodes: &[f64], adjoints: &mut Table) {
        for g in 0..family.len() {
            family.enter(g, nodes, &mut self.path);
            let (own, at) = (family.grid(g).dims.clone(), g * family.model.dims);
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
        family: &Family,
        nodes: &[f64],
        adjoints: &mut Table,
        moments: &mut Table,
        by_loading: &mut [f64],
    ) {
        let (dims, columns) = (family.model.dims, family.model.z.size());
        for g in 0..family.len() {
            family.enter(g, nodes, &mut self.path);
            for d in family.grid(g).dims.clone() {
                for e in 0..=d {
                    let half = 0.5 * adjoints[g * dims + d][1 + e];
                    (self.weights[d][e], self.weights[e][d]) = (half, half);
                }
            }
            if !family.is_leaf(g) {
                continue;
            }
            let Path { v, u } = &self.path;
            for c in 0..columns {
                for d in 0..dims {
                    self.half[c][d] = inner(&u[c][1..], &self.weights[d]);
                }
                for e in 0..columns {
                    self.whole[c][e] = inner(&self.half[c], &u[e][1..]);
                }
            }
            let bent = &mut self.by_channel[POSITION];
            for (i, row) in family.own_rows(g).zip(family.rows(g)) {
                let along = |c: usize| {
                    (0..columns).map(|e| self.whole[c][e] * family.z(e, row)).sum::<f64>()
                };
                self.leverage[i] = (0..columns).map(|c| family.z(c, row) * along(c)).sum();
                bent[i] = self.leverage[i] * self.terms.third[POSITION][i];
            }
            ModeFinder::gather(moments, family, g, bent, &self.terms.second[0]);
            for d in 0..dims {
                adjoints[g * dims + d][0] +=
                    (0..columns).map(|c| u[c][1 + d] * moments[c][0]).sum::<f64>();
            }
            for (out, (c, d, _)) in by_loading.iter_mut().zip(family.loadings()) {
                let terms =
                    (0..columns).map(|e| moments[c][1 + e] * inner(&v[d][1..], &self.half[e]));
                *out += 2.0 * family.copies(g) * terms.sum::<f64>();
            }
        }
    }

    fn through_mode(
        &mut self,
        family: &Family,
        nodes: &[f64],
        adjoints: &Table,
        by_loading: &mut [f64],
    ) {
        let columns = family.model.z.size();
        for g in 0..family.len() {
            family.enter(g, nodes, &mut self.path);
            for d in family.grid(g).dims.clone() {
                self.standard[d] = adjoints[g * family.model.dims + d][0];
            }
            if !family.is_leaf(g) {
                continue;
            }
            let (Path { v, u }, copies) = (&self.path, family.copies(g));
            // The derivative of the likelihood in the leaf's Z' l'.
            let by_column = &mut self.whole[0];
            (0..columns).for_each(|c| by_column[c] = inner(&u[c][1..], &self.standard));
            for (i, row) in family.own_rows(g).zip(family.rows(g)) {
                let by_slope: f64 = (0..columns).map(|c| by_column[c] * family.z(c, row)).sum();
                for channel in 0..CHANNELS {
                    let bend = self.leverage[i] * self.terms.third[channel][i];
                    let tilt = by_slope * self.terms.second[pair(channel, POSITION)][i];
                    self.by_channel[channel][i] = copies * (bend + tilt);
                }
            }
            for (out, (c, d, _)) in by_loading.iter_mut().zip(family.loadings()) {
                let (mode, shift) = (v[d][0], copies * inner(&v[d][1..], &self.standard));
                for (i, row) in family.own_rows(g).zip(family.rows(g)) {
                    let (position, slope) =
                        (self.by_channel[POSITION][i], self.terms.first[POSITION][i]);
                    *out += family.z(c, row) * (position * mode + slope * shift);
                }
            }
        }
    }
}

fn inner(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Add the given columns of each group's rows for the dimensions above it to its parent's.
fn pass_up(
    family: &Family,
    adjoints: &mut Table,
    columns: impl Fn(usize) -> std::ops::Range<usize>,
) {
    let dims = family.model.dims;
    for g in (1..family.len()).rev() {
        for d in 0..family.grid(g).dims.start {
            for k in columns(d) {
                adjoints[family.parent(g) * dims + d][k] +=
                    family.weight(g) * adjoints[g * dims + d][k];
            }
        }
    }
}
