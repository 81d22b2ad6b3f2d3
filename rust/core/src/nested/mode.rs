//! A family's posterior mode and curvature, by Newton's method with elimination up the tree.

use super::Nested;
use super::family::{Family, Path, Table};
use crate::Result;
use crate::bounded::{CHANNELS, Depth, POSITION};
use crate::independent::Terms;
use crate::lanes::{LANES, sum};

/// A tolerance for modes that only serve as a start. They take their last step unchecked.
pub const ROUGH: f64 = 0.05;

pub struct ModeFinder {
    path: Path,
    /// For each group and each dimension of its path: the gradient, then the precision's row.
    blocks: Table,
    /// The rows' random part at the mode.
    pub shift: Vec<f64>,
    terms: Terms,
    /// The Newton step, by group and dimension.
    step: Table,
    standard_step: Vec<f64>,
    /// For a leaf and each design column: Z' l', then Z' l'' Z.
    pub moments: Table,
}

impl ModeFinder {
    pub fn new(model: &Nested) -> Self {
        let columns = model.z.size();
        Self {
            path: Path::new(model),
            blocks: Table::new(0, 1 + model.dims),
            shift: Vec::new(),
            terms: Terms::new(CHANNELS),
            step: Table::new(0, model.dims),
            standard_step: vec![0.0; model.dims],
            moments: Table::new(columns, 1 + columns),
        }
    }

    /// Move `nodes` to the mode, from where they are, until the squared Newton step in posterior
    /// standard deviations is below `tolerance`.
    pub fn find(&mut self, family: &Family, nodes: &mut [f64], tolerance: f64) -> Result<()> {
        if !nodes[0].is_finite() {
            nodes.fill(0.0);
        }
        let (mut best, mut decrement, mut taken) = (f64::NEG_INFINITY, f64::INFINITY, 1.0);
        for _ in 0..300 {
            family.run.check()?;
            let value = self.expand(family, nodes);
            // The posterior is log-concave, so a short enough step always gains.
            if value < best && decrement > 1e-6 && taken > 1e-12 {
                taken *= 0.5;
                self.advance(family, nodes, -taken);
                continue;
            }
            let before = std::mem::replace(&mut decrement, self.solve(family, nodes));
            let only_rounding_is_left = before < 1e-13 && decrement > 0.01 * before;
            if decrement < tolerance || only_rounding_is_left || !decrement.is_finite() {
                if tolerance >= ROUGH && decrement < tolerance {
                    self.advance(family, nodes, 1.0);
                }
                break;
            }
            (best, taken) = (value, 1.0);
            self.advance(family, nodes, 1.0);
        }
        Ok(())
    }

    fn advance(&self, family: &Family, nodes: &mut [f64], length: f64) {
        for g in 0..family.len() {
            for d in family.grid(g).dims.clone() {
                nodes[family.node_row(g, d).start] += length * self.step[g][d];
            }
        }
    }

    /// The log posterior at the nodes' centres, leaving its row derivatives in `terms`.
    fn expand(&mut self, family: &Family, nodes: &[f64]) -> f64 {
        // With room for a whole last vector.
        self.shift.resize(self.shift.len().max(family.rows(0).len() + LANES), 0.0);
        let mut value = 0.0;
        for g in 0..family.len() {
            family.enter(g, nodes, &mut self.path);
            let square: f64 = family.grid(g).dims.clone().map(|d| self.path.v[d][0].powi(2)).sum();
            value -= 0.5 * family.copies(g) * square;
            if family.is_leaf(g) {
                let shift = &mut self.shift[family.own_rows(g)];
                shift.fill(self.path.u[0][0]);
                for (c, slope) in family.slopes.iter().enumerate() {
                    let u = self.path.u[c + 1][0];
                    shift.iter_mut().zip(&slope[family.rows(g)]).for_each(|(to, z)| *to += u * z);
                }
            }
        }
        let (rows, shift) = (family.rows(0), Some(&self.shift[..]));
        family.model.rows.derive(family.prepared, rows, shift, Depth::Position, &mut self.terms);
        let leaves = (0..family.len()).filter(|&g| family.is_leaf(g));
        leaves.fold(value, |value, g| {
            value + family.copies(g) * sum(&self.terms.value[family.own_rows(g)])
        })
    }

    /// Fill `moments` for leaf `g` from the family's row derivatives in the position.
    pub fn gather(moments: &mut Table, family: &Family, g: usize, first: &[f64], second: &[f64]) {
        let (rows, own) = (family.rows(g), family.own_rows(g));
        let (first, second) = (&first[own.clone()], &second[own]);
        (moments[0][0], moments[0][1]) = (sum(first), sum(second));
        for (c, slope) in family.slopes.iter().enumerate().map(|(c, z)| (c + 1, &z[rows.clone()])) {
            moments[c][0] = slope.iter().zip(first).map(|(z, l)| z * l).sum();
            for e in 0..=c {
                let terms = slope.iter().zip(second).zip(rows.clone());
                moments[c][1 + e] = terms.map(|((z, l), row)| z * l * family.z(e, row)).sum();
                moments[e][1 + c] = moments[c][1 + e];
            }
        }
    }

    /// Write the factor A of the inverse precision into `nodes`, and find the Newton step.
    /// With the precision R'R, R lower triangular, A is the inverse of R.
    fn solve(&mut self, family: &Family, nodes: &mut [f64]) -> f64 {
        let dims = family.model.dims;
        self.blocks.reset(family.len() * dims);
        self.step.reset(family.len());
        for g in (0..family.len()).rev() {
            let (own, at) = (family.grid(g).dims.clone(), g * dims);
            if family.is_leaf(g) {
                let (first, second) = (&self.terms.first[POSITION], &self.terms.second[0]);
                Self::gather(&mut self.moments, family, g, first, second);
                for (c, d, value) in family.loadings() {
                    self.blocks[at + d][0] += value * self.moments[c][0];
                    for (other_c, e, other) in family.loadings().filter(|other| other.1 <= d) {
                        self.blocks[at + d][1 + e] -= value * other * self.moments[c][1 + other_c];
                    }
                }
            }
            for d in own.clone().rev() {
                let row = &mut self.blocks[at + d];
                row[0] -= nodes[family.node_row(g, d).start];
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
            let above = family.parent(g) * dims;
            for d in 0..own.start {
                for k in 0..=1 + d {
                    self.blocks[above + d][k] += family.weight(g) * self.blocks[at + d][k];
                }
            }
        }
        let mut decrement = 0.0;
        for g in 0..family.len() {
            for d in family.grid(g).dims.clone() {
                let (r, a) = (&self.blocks[g * dims + d], &mut self.path.v);
                self.standard_step[d] = r[0];
                decrement += r[0] * r[0];
                for e in 0..=d {
                    let known: f64 = (e..d).map(|k| r[1 + k] * a[k][1 + e]).sum();
                    a[d][1 + e] = (f64::from(e == d) - known) / r[1 + d];
                    self.step[g][d] += a[d][1 + e] * self.standard_step[e];
                }
                nodes[family.node_row(g, d)][1..=1 + d].copy_from_slice(&a[d][1..=1 + d]);
            }
        }
        decrement
    }
}
