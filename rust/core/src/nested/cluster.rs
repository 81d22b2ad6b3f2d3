//! A cluster: one top-level group and all inside it, at given parameters.

use super::Nested;
use super::grid::Grid;
use super::rows::MixedRows;
use crate::run::{Run, pieces};
use std::ops::{Index, IndexMut, Range};

/// A leaf with more rows than this is cut into `SHARES` tasks, lest it keep one thread busy alone.
const HUGE: usize = 8192;
const SHARES: usize = 16;

/// A small row-major matrix.
#[derive(Clone, Default)]
pub struct Table {
    width: usize,
    pub cells: Vec<f64>,
}

impl Table {
    /// Of zeros.
    pub fn new(rows: usize, width: usize) -> Self {
        Self { width, cells: vec![0.0; rows * width] }
    }

    /// Become `rows` rows of zeros.
    pub fn reset(&mut self, rows: usize) {
        self.cells.clear();
        self.cells.resize(rows * self.width, 0.0);
    }
}

impl Index<usize> for Table {
    type Output = [f64];

    #[inline(always)]
    fn index(&self, row: usize) -> &[f64] {
        &self.cells[row * self.width..][..self.width]
    }
}

impl IndexMut<usize> for Table {
    #[inline(always)]
    fn index_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.cells[row * self.width..][..self.width]
    }
}

/// A cluster's groups are numbered from 0, its top group, in depth-first order.
pub struct Cluster<'a, M: MixedRows> {
    pub model: &'a Nested<M>,
    pub kernel_params: &'a [f64],
    pub prepared: &'a M::Scratch,
    /// The slope columns of the random effects, over all rows.
    pub slopes: &'a [&'a [f64]],
    pub groups: Range<usize>,
    pub run: Run<'a>,
}

impl<M: MixedRows> Cluster<'_, M> {
    /// The number of groups, at all levels.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.groups.len()
    }

    /// The level of group `g`, 0 at the top.
    #[inline(always)]
    pub fn level(&self, g: usize) -> usize {
        self.model.tree.groups[self.groups.start + g].level
    }

    /// The group that contains `g`; the top group is its own.
    #[inline(always)]
    pub fn parent(&self, g: usize) -> usize {
        self.model.tree.groups[self.groups.start + g].parent - self.groups.start
    }

    /// A group's rows among all the sorted rows.
    #[inline(always)]
    pub fn rows(&self, g: usize) -> Range<usize> {
        self.model.tree.groups[self.groups.start + g].rows.clone()
    }

    /// A group's rows, counted from the cluster's first.
    #[inline(always)]
    pub fn own_rows(&self, g: usize) -> Range<usize> {
        let rows = self.rows(g);
        let first = self.rows(0).start;
        rows.start - first..rows.end - first
    }

    /// The parts in which a huge leaf's rows are shared among threads; none for a smaller leaf.
    #[inline(always)]
    pub fn shares(&self, g: usize) -> Option<Vec<Range<usize>>> {
        let rows = self.rows(g);
        (rows.len() > HUGE).then(|| pieces(rows.clone(), rows.len().div_ceil(SHARES)).collect())
    }

    /// The standard nodes of the group's level.
    #[inline(always)]
    pub fn grid(&self, g: usize) -> &Grid {
        &self.model.grids[self.level(g)]
    }

    /// Whether the group is at the innermost level, and so holds rows directly.
    #[inline(always)]
    pub fn is_leaf(&self, g: usize) -> bool {
        self.level(g) + 1 == self.model.grids.len()
    }

    /// How many times the group counts within its parent.
    #[inline(always)]
    pub fn weight(&self, g: usize) -> f64 {
        self.model.weights[self.groups.start + g].0
    }

    /// How many times the group counts within the cluster.
    #[inline(always)]
    pub fn copies(&self, g: usize) -> f64 {
        self.model.weights[self.groups.start + g].1
    }

    /// Column `c` of the random effects' design at a row. Column 0 is the constant.
    #[inline(always)]
    pub fn z(&self, c: usize, row: usize) -> f64 {
        if c == 0 { 1.0 } else { self.slopes[c - 1][row] }
    }

    /// Set `out` to the columns of that design times their coefficients, over a group's rows.
    #[inline(always)]
    pub fn combine(&self, g: usize, coefficient: impl Fn(usize) -> f64, out: &mut [f64]) {
        out.fill(coefficient(0));
        for (c, slope) in self.slopes.iter().enumerate() {
            let by = coefficient(c + 1);
            out.iter_mut().zip(&slope[self.rows(g)]).for_each(|(to, z)| *to += by * z);
        }
    }

    /// Each Cholesky entry as (effect, dimension, value).
    #[inline(always)]
    pub fn cholesky_entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let values = &self.kernel_params[self.model.rows.parts().size..];
        self.model.cholesky_entries.iter().zip(values).map(|(&(c, d), &value)| (c, d, value))
    }

    /// Where the row for dimension `d` of group `g` lies in the cluster's nodes.
    #[inline(always)]
    pub fn node_row(&self, g: usize, d: usize) -> Range<usize> {
        let width = 1 + self.model.dims;
        let start = g * self.model.stride + (d - self.grid(g).dims.start) * width;
        start..start + width
    }

    /// Step down to group `g`: its rows replace those of its last sibling in the path.
    #[inline(always)]
    pub fn enter(&self, g: usize, nodes: &[f64], path: &mut Path) {
        for d in self.grid(g).dims.clone() {
            path.v[d].iter_mut().zip(&nodes[self.node_row(g, d)]).for_each(|(to, x)| *to = *x);
        }
        if self.is_leaf(g) {
            path.u.cells.iter_mut().for_each(|x| *x = 0.0);
            for (c, d, value) in self.cholesky_entries() {
                path.u[c].iter_mut().zip(&path.v[d]).for_each(|(u, v)| *u += value * v);
            }
        }
    }
}

/// The effects of one group and those above it, each an affine map of the standard nodes z.
#[derive(Clone)]
pub struct Path {
    /// v = m + A z by dimension, with A lower triangular.
    pub v: Table,
    /// u = L v by effect, at a leaf.
    pub u: Table,
}

impl Path {
    pub fn new(model: &Nested<impl MixedRows>) -> Self {
        let width = 1 + model.dims;
        Self { v: Table::new(model.dims, width), u: Table::new(model.effects(), width) }
    }
}
