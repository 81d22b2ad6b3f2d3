//! What Laplace's method leaves out, as far as one group at a time can show it.
//!
//! With all other effects held at the mode, a group's own have that same mode m and the precision
//! R R', which is the group's block of H. Adaptive quadrature puts its nodes at m + R^-T t. The
//! correction is the log of that integral less Laplace's value of it, summed over every group of
//! every level. See "The corrected Laplace method" in docs/methods.md.
//!
//! Its derivatives are left in the forms that `gradient` carries further: in each row's linear
//! predictors and b, in v, and in H.

use crate::layout::Level;
use crate::posterior::{JointPosterior, RowChunk, inner};
use crate::units::Totals;
use mixedord_core::cumulative_link::{Depth, POSITION, PREDICTORS};
use mixedord_core::products::BLOCK;
use mixedord_core::quadrature::Rule;
use mixedord_core::{Result, require};
use ndarray::{Array1, Array2, ArrayView1, ArrayView2};
use std::ops::Range;

/// Each group keeps a number for each node.
const MOST_NODES: usize = 1 << 14;

/// A Gauss-Hermite product rule for one level's effects.
pub struct ProductRule {
    /// Nodes by dimensions.
    nodes: Array2<f64>,
    ln_weights: Vec<f64>,
}

impl ProductRule {
    /// With `points` in each of `dims` dimensions.
    pub fn new(points: usize, dims: usize) -> Result<Self> {
        Rule::check(points)?;
        let count = points.saturating_pow(dims as u32);
        require(count <= MOST_NODES, "The correction would need too many nodes.")?;
        let rule = Rule::hermite(points);
        let digit = |node: usize, d: usize| node / points.pow(d as u32) % points;
        let nodes = Array2::from_shape_fn((count, dims), |(node, d)| rule.nodes[digit(node, d)]);
        let ln_weight = |node| (0..dims).map(|d| rule.ln_weights[digit(node, d)]).sum();
        Ok(Self { nodes, ln_weights: (0..count).map(ln_weight).collect() })
    }

    /// The number of nodes.
    pub fn count(&self) -> usize {
        self.ln_weights.len()
    }
}

/// The correction, with the derivatives that do not belong to rows.
pub struct Correction {
    /// One for each total.
    pub values: Vec<f64>,
    /// The derivative in v, apart from that through the rows' positions.
    pub in_effects: Vec<f64>,
    /// Minus twice the derivative in H, by entry of the factor. That of Laplace's value is H^-1.
    pub in_precision: Vec<(usize, f64)>,
}

/// With `derive`, the rows' derivatives are left in their chunks. `posterior` is expanded at `v`.
pub fn correction(
    posterior: &mut JointPosterior,
    v: &[f64],
    totals: Totals,
    derive: bool,
) -> Result<Correction> {
    let model = posterior.model;
    let mut found = Correction {
        values: vec![0.0; totals.count()],
        in_effects: vec![0.0; v.len()],
        in_precision: Vec::new(),
    };
    for (level, rule) in model.layout.levels.iter().zip(&model.correction_rules) {
        let quadrature = Quadrature::new(posterior, level, rule, v)?;
        let mut shares = quadrature.row_sums(posterior)?;
        for (group, shares) in shares.chunks_mut(rule.count()).enumerate() {
            let total = totals.of_effect(level.groups[group] as usize);
            found.values[total] += quadrature.integrate(group, shares);
        }
        if derive {
            let moments = quadrature.derive_rows(posterior, &shares)?;
            let each = shares.chunks(rule.count()).zip(moments.chunks(level.dims.len().pow(2)));
            for (group, (shares, moments)) in each.enumerate() {
                let first = level.groups[group] as usize;
                let (mean_step, in_precision) = quadrature.derive_group(group, shares, moments);
                for i in 0..level.dims.len() {
                    found.in_effects[first + i] -= mean_step[i];
                    let entry = |j| (model.layout.within(first, i, j), in_precision[(i, j)]);
                    found.in_precision.extend((0..=i).map(entry));
                }
            }
        }
    }
    Ok(found)
}

/// Adaptive quadrature over each group of one level.
struct Quadrature<'a> {
    level: &'a Level,
    rule: &'a ProductRule,
    v: &'a [f64],
    /// The group that begins at each place of v.
    group_at: Vec<u32>,
    /// Each group's R^-1, row by row.
    scales: Vec<f64>,
}

/// A block of rows, as one level's quadrature sees them.
struct Rows {
    groups: Vec<usize>,
    /// B v.
    at_mode: [f64; BLOCK],
    /// R^-1 b, by dimension: how far each row moves for a unit of t.
    reach: Vec<[f64; BLOCK]>,
}

impl Rows {
    fn at_node(&self, t: ArrayView1<f64>) -> [f64; BLOCK] {
        let mut shift = self.at_mode;
        for (reach, t) in self.reach.iter().zip(t) {
            shift.iter_mut().zip(reach).for_each(|(shift, reach)| *shift += reach * t);
        }
        shift
    }
}

impl<'a> Quadrature<'a> {
    fn new(
        posterior: &mut JointPosterior,
        level: &'a Level,
        rule: &'a ProductRule,
        v: &'a [f64],
    ) -> Result<Self> {
        let dims = level.dims.len();
        let mut group_at = vec![0; v.len()];
        (0..).zip(&level.groups).for_each(|(group, &first)| group_at[first as usize] = group);
        let size = level.groups.len() * dims * dims;
        let mut scales = posterior.sweep(size, |chunk, rows, _, sums| {
            for (d, e) in (0..dims).flat_map(|d| (0..=d).map(move |e| (d, e))) {
                let own = chunk.b(level.dims.start + d, rows);
                let their = chunk.b(level.dims.start + e, rows);
                let each = level.rows[rows.clone()].iter().zip(chunk.weights(rows));
                for (i, (&first, weight)) in each.enumerate() {
                    let group = group_at[first as usize] as usize;
                    sums[(group * dims + d) * dims + e] += weight * own[i] * their[i];
                }
            }
        })?;
        for block in scales.chunks_mut(dims * dims) {
            (0..dims).for_each(|d| block[d * dims + d] += 1.0);
            invert_factor(block, dims);
        }
        Ok(Self { level, rule, v, group_at, scales })
    }

    fn dims(&self) -> usize {
        self.level.dims.len()
    }

    /// R^-1.
    fn scale(&self, group: usize) -> ArrayView2<'_, f64> {
        square(&self.scales[group * self.dims().pow(2)..], self.dims())
    }

    /// R^-1 m.
    fn scaled_mode(&self, group: usize) -> Array1<f64> {
        let mode = &self.v[self.level.groups[group] as usize..][..self.dims()];
        self.scale(group).dot(&ArrayView1::from(mode))
    }

    fn rows(&self, chunk: &RowChunk, rows: &Range<usize>) -> Rows {
        let dims = self.dims();
        let firsts = self.level.rows[rows.clone()].iter();
        let groups: Vec<_> = firsts.map(|&first| self.group_at[first as usize] as usize).collect();
        let mut reach = vec![[0.0; BLOCK]; dims];
        for d in 0..dims {
            for e in 0..=d {
                let b = chunk.b(self.level.dims.start + e, rows);
                for (i, group) in groups.iter().enumerate() {
                    reach[d][i] += self.scales[(group * dims + d) * dims + e] * b[i];
                }
            }
        }
        Rows { groups, at_mode: chunk.times(self.v, rows), reach }
    }

    /// Groups by nodes: what the rows' log likelihood gains from the mode to the node.
    fn row_sums(&self, posterior: &mut JointPosterior) -> Result<Vec<f64>> {
        let count = self.rule.count();
        posterior.sweep(self.level.groups.len() * count, |chunk, rows, terms, sums| {
            let block = self.rows(chunk, rows);
            chunk.derive_at(&block.at_mode, rows, Depth::Position, terms);
            let at_mode = terms.value.clone();
            for (node, t) in self.rule.nodes.outer_iter().enumerate() {
                chunk.derive_at(&block.at_node(t), rows, Depth::Position, terms);
                for ((group, value), at_mode) in block.groups.iter().zip(&terms.value).zip(&at_mode)
                {
                    sums[group * count + node] += value - at_mode;
                }
            }
        })
    }

    /// A group's correction. Its `row_sums` become each node's share of the integral.
    fn integrate(&self, group: usize, terms: &mut [f64]) -> f64 {
        let dims = self.dims();
        let scale = self.scale(group);
        let mode = &self.v[self.level.groups[group] as usize..][..dims];
        let nodes = self.rule.nodes.outer_iter().zip(&self.rule.ln_weights);
        for (term, (t, ln_weight)) in terms.iter_mut().zip(nodes) {
            *term += ln_weight;
            for d in 0..dims {
                let step: f64 = (d..dims).map(|e| scale[(e, d)] * t[e]).sum();
                *term += 0.5 * t[d] * t[d] - step * (mode[d] + 0.5 * step);
            }
        }
        let largest = terms.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        terms.iter_mut().for_each(|term| *term = (*term - largest).exp());
        let total: f64 = terms.iter().sum();
        terms.iter_mut().for_each(|term| *term /= total);
        largest + total.ln()
    }

    /// Add to the chunks' derivatives, and give each group's sum over rows of E(l' t) (R^-1 b)'.
    fn derive_rows(&self, posterior: &mut JointPosterior, shares: &[f64]) -> Result<Vec<f64>> {
        let dims = self.dims();
        let count = self.rule.count();
        posterior.sweep(self.scales.len(), |chunk, rows, terms, sums| {
            let block = self.rows(chunk, rows);
            let mut changes = [[0.0; BLOCK]; PREDICTORS];
            let mut moments = vec![[0.0; BLOCK]; dims];
            let mut share = [0.0; BLOCK];
            for (node, t) in self.rule.nodes.outer_iter().enumerate() {
                chunk.derive_at(&block.at_node(t), rows, Depth::Second, terms);
                let each = share.iter_mut().zip(&block.groups);
                each.for_each(|(share, group)| *share = shares[group * count + node]);
                for c in 0..PREDICTORS {
                    add_shares(1.0, &share, &terms.first[c], &mut changes[c]);
                }
                for d in 0..dims {
                    add_shares(t[d], &share, &terms.first[POSITION], &mut moments[d]);
                }
            }
            chunk.derive_at(&block.at_mode, rows, Depth::Second, terms);
            let start = chunk.local(rows).start;
            let out = chunk.correction_to_fill();
            for (i, &group) in block.groups.iter().enumerate() {
                for c in 0..PREDICTORS {
                    out.in_predictors[c][start + i] += changes[c][i] - terms.first[c][i];
                }
                for d in 0..dims {
                    for e in 0..dims {
                        let at = (group * dims + d) * dims + e;
                        sums[at] += moments[d][i] * block.reach[e][i];
                        out.in_b[self.level.dims.start + e][start + i] +=
                            self.scales[at] * moments[d][i];
                    }
                }
            }
        })
    }

    /// The mean step from the mode, and minus twice the derivative in the group's block of H.
    fn derive_group(
        &self,
        group: usize,
        shares: &[f64],
        row_moments: &[f64],
    ) -> (Array1<f64>, Array2<f64>) {
        let scale = self.scale(group);
        let nodes = &self.rule.nodes;
        let weighted = &nodes.t() * &ArrayView1::from(shares);
        let mean = weighted.sum_axis(ndarray::Axis(1));
        let mode = self.scaled_mode(group);
        // The mean of t times the integrand's slope in t: the rows' part, less the prior's.
        let moments =
            &square(row_moments, self.dims()) - &weighted.dot(nodes).dot(&scale).dot(&scale.t());
        // R is triangular, so only the lower triangle moves the nodes (equation 20).
        let mirrored = Array2::from_shape_fn(moments.dim(), |(i, j)| {
            moments[(i.max(j), i.min(j))] - mean[i.max(j)] * mode[i.min(j)]
        });
        (scale.t().dot(&mean), scale.t().dot(&mirrored).dot(&scale))
    }
}

fn square(values: &[f64], side: usize) -> ArrayView2<'_, f64> {
    ArrayView2::from_shape((side, side), &values[..side * side]).expect("it has that length")
}

/// `out += by * shares * x`. A node with no share may lie where a row's derivative overflows.
fn add_shares(by: f64, shares: &[f64], x: &[f64], out: &mut [f64]) {
    for ((out, share), x) in out.iter_mut().zip(shares).zip(x) {
        *out += if *share > 0.0 { by * share * x } else { 0.0 };
    }
}

/// Replace a lower triangle, row by row, by the inverse of its Cholesky factor.
fn invert_factor(block: &mut [f64], side: usize) {
    for i in 0..side {
        let (above, row) = block.split_at_mut(i * side);
        // The rows above are inverted already, so this gives row i of the factor.
        let factor: Vec<f64> = (0..i).map(|j| inner(&above[j * side..][..i], &row[..i])).collect();
        let by = (row[i] - inner(&factor, &factor)).sqrt().recip();
        for j in 0..i {
            row[j] = -by * (j..i).map(|k| factor[k] * above[k * side + j]).sum::<f64>();
        }
        row[i] = by;
    }
}
