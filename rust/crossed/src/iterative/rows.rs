//! A block of rows at given parameters and effects. Nothing of it outlives the block, so a pass
//! needs no memory for each row.

use super::Iterative;
use super::eight::Entry;
use super::ties::Task;
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, POSITION, PREDICTORS};
use mixedord_core::independent::Terms;
use mixedord_core::prepared::Prepared;
use mixedord_core::products::BLOCK;
use mixedord_core::run::{Run, pieces};
use std::ops::Range;

/// One number for each row of a block.
pub type Column = [f64; BLOCK];

/// A model at given parameters.
#[derive(Clone, Copy)]
pub struct Point<'a> {
    pub model: &'a Iterative,
    pub kernel_params: &'a [f64],
    pub run: Run<'a>,
}

impl Point<'_> {
    /// The entries of L as (column of z, dimension, value times that column's root mean square).
    pub fn scaled_entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let values = &self.kernel_params[self.model.rows.parts.size..];
        let entries = self.model.cholesky_entries.iter().zip(values);
        entries.map(|(&(c, d), value)| (c, d, value * self.model.z_sizes[c]))
    }
}

/// Steps through a task's rows.
pub struct Block<'a> {
    point: Point<'a>,
    v: &'a [f64],
    remaining: std::vec::IntoIter<Range<usize>>,
    /// The lead groups before the task's own.
    pub skipped: usize,
    pub rows: Range<usize>,
    /// Whether the parameters have been possible on every row so far.
    pub possible: bool,
    prepared: Prepared,
    /// L'z, by dimension.
    pub b: Vec<Column>,
    /// B v.
    shift: Column,
    pub terms: Terms,
    /// Minus the second derivative in the position.
    pub weights: Column,
}

impl<'a> Block<'a> {
    /// Before the first rows of `task`, at the effects `v`.
    pub fn new(point: Point<'a>, task: &Task, v: &'a [f64]) -> Self {
        Self {
            point,
            v,
            remaining: Vec::from_iter(pieces(task.rows.clone(), BLOCK)).into_iter(),
            skipped: task.groups.start,
            rows: 0..0,
            possible: true,
            prepared: Prepared::default(),
            b: vec![[0.0; BLOCK]; point.model.ties.dims()],
            shift: [0.0; BLOCK],
            terms: Terms::new(PREDICTORS),
            weights: [0.0; BLOCK],
        }
    }

    /// Move to the next rows and find their terms. False at the end, or if they are impossible.
    #[inline(always)]
    pub fn advance(&mut self, depth: Depth) -> Result<bool> {
        let Point { model, kernel_params, run } = self.point;
        run.check()?;
        let Some(rows) = self.remaining.next() else { return Ok(false) };
        self.rows = rows.clone();
        self.possible = model.rows.prepare(kernel_params, rows.clone(), &mut self.prepared);
        if !self.possible {
            return Ok(false);
        }
        self.b.fill([0.0; BLOCK]);
        let values = &kernel_params[model.rows.parts.size..];
        for (&(c, d), value) in model.cholesky_entries.iter().zip(values) {
            let z = self.z(c);
            for (b, z) in self.b[d].iter_mut().zip(z) {
                *b += value * z;
            }
        }
        self.shift = self.times(self.v);
        model.rows.derive(&self.prepared, rows, Some(&self.shift), depth, &mut self.terms);
        // Every link is log-concave, so only rounding makes a weight negative.
        for (weight, second) in self.weights.iter_mut().zip(&self.terms.second[POSITION]) {
            *weight = (-second).max(0.0);
        }
        Ok(true)
    }

    /// One column of z.
    #[inline(always)]
    pub fn z(&self, column: usize) -> &'a [f64] {
        self.point.model.z.block(self.rows.clone()).nth(column).unwrap_or_default()
    }

    /// Each row's 1 / sigma.
    pub fn inverse_sigma(&self) -> &[f64] {
        &self.prepared.inverse_sigma[..self.rows.len()]
    }

    /// The terms with each position moved by `sigmas` times its sigma.
    pub fn moved(&self, sigmas: f64, terms: &mut Terms) {
        let mut shift = self.shift;
        for (shift, inverse) in shift.iter_mut().zip(self.inverse_sigma()) {
            *shift += sigmas / inverse;
        }
        let rows = self.rows.clone();
        self.point.model.rows.derive(&self.prepared, rows, Some(&shift), Depth::Third, terms);
    }

    /// B x.
    #[inline(always)]
    pub fn times<T: Entry>(&self, x: &[T]) -> [T; BLOCK] {
        let mut out = [T::default(); BLOCK];
        for (d, b) in self.b.iter().enumerate() {
            self.point.model.ties.places(d, &self.rows, 0).gather(x, b, &mut out);
        }
        out
    }

    /// `own += B' y`, in the task's own vector.
    #[inline(always)]
    pub fn add_transposed<T: Entry>(&self, y: &[T], own: &mut [T]) {
        for (d, b) in self.b.iter().enumerate() {
            self.point.model.ties.places(d, &self.rows, self.skipped).scatter(y, b, own);
        }
    }
}

/// The products of two columns, row by row.
#[inline(always)]
pub fn product(a: &[f64], b: &[f64]) -> Column {
    let mut out = [0.0; BLOCK];
    for ((out, a), b) in out.iter_mut().zip(a).zip(b) {
        *out = a * b;
    }
    out
}
