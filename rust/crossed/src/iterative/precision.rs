//! The precision H = I + B'WB with the lead eliminated, and products and solves with it.
//!
//! With D the lead's block of H, and F = D^-1 times its ties to the rest, the rest is left with
//! S = H_rest - F'DF. K whitens each group's own square of S, so A = K S K' has identities on its
//! diagonal. S is never formed: a product with it is one pass over F.

use super::conjugate::{Solution, conjugate_gradients};
use super::eight::{Entry, inner};
use super::rows::{Block, Point, product};
use super::squares::{symmetrize, whiten};
use super::ties::{Task, Ties, join};
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, POSITION};
use mixedord_core::lanes::{level, sum};

/// A task's entries of a symmetric matrix with the pattern of H, off its block diagonal.
pub struct OffDiagonal {
    /// Between the lead and the rest, as `Ties::slots` places them.
    pub ties: Vec<f64>,
    /// For each of `Ties::couples`, one for each of the task's `Meetings` of its two levels.
    pub couples: Vec<Vec<f64>>,
}

impl OffDiagonal {
    pub fn zero(ties: &Ties, task: &Task) -> Self {
        let zeros = |&(d, e)| vec![0.0; ties.meetings(task, d, e).own.len()];
        Self {
            ties: vec![0.0; ties.lead().dims.len() * task.columns.len()],
            couples: ties.couples.iter().map(zeros).collect(),
        }
    }
}

/// H at some effects.
pub struct Precision<'a> {
    pub point: Point<'a>,
    pub ties: &'a Ties,
    /// The block diagonal of H.
    pub diagonal: Vec<f64>,
    /// K for the rest, and the whiteners of D for the lead.
    pub whiteners: Vec<f64>,
    /// By task: F, and the entries of H between levels of the rest.
    pub parts: Vec<OffDiagonal>,
    /// ln det H, less ln det A.
    pub ln_det: f64,
}

/// The log posterior of the effects, to second order.
pub struct Expansion<'a> {
    pub value: f64,
    pub slope: Vec<f64>,
    pub precision: Precision<'a>,
}

/// One task's share of an `Expansion`.
struct Share {
    value: f64,
    ln_det: f64,
    slope: Vec<f64>,
    diagonal: Vec<f64>,
    /// The rest's squares of S - I, and then the lead's whiteners.
    reduced: Vec<f64>,
    part: OffDiagonal,
}

/// At the effects `v`. None where the parameters or the effects are impossible.
pub fn expand<'a>(point: Point<'a>, v: &[f64]) -> Result<Option<Expansion<'a>>> {
    let ties = &point.model.ties;
    let shares = point.run.map(
        ties.tasks.iter().collect(),
        |task| dispatch!(level(), _simd => Share::new(point, task, v)),
    )?;
    let mut value = -0.5 * inner(v, v);
    let mut ln_det = 0.0;
    let mut slopes = Vec::new();
    let mut diagonals = Vec::new();
    let mut reduced = Vec::new();
    let mut parts = Vec::new();
    for share in shares {
        let Some(share) = share else { return Ok(None) };
        value += share.value;
        ln_det += share.ln_det;
        slopes.push(share.slope);
        diagonals.push(share.diagonal);
        reduced.push(share.reduced);
        parts.push(share.part);
    }
    let mut slope = join(slopes, ties.rest());
    slope.iter_mut().zip(v).for_each(|(slope, v)| *slope -= v);
    let mut diagonal = join(diagonals, ties.lead().first_block);
    let mut whiteners = join(reduced, ties.lead().first_block);
    for row in &ties.block_rows {
        diagonal[row.start as usize + row.own as usize] += 1.0;
        whiteners[row.start as usize + row.own as usize] += 1.0;
    }
    for level in ties.levels.iter().filter(|level| level.first < ties.rest()) {
        let dims = level.dims.len();
        let mut scratch = Vec::new();
        for square in whiteners[level.blocks()].chunks_mut(dims * dims) {
            ln_det += whiten(square, dims);
            if dims > 1 {
                symmetrize(square, dims, &mut scratch);
            }
        }
    }
    let precision = Precision { point, ties, diagonal, whiteners, parts, ln_det };
    Ok((value + ln_det).is_finite().then_some(Expansion { value, slope, precision }))
}

impl Share {
    #[inline(always)]
    fn new(point: Point, task: &Task, v: &[f64]) -> Result<Option<Self>> {
        let ties = &point.model.ties;
        let mut value = 0.0;
        let mut slope = ties.own_effects(task);
        let mut diagonal = ties.own_blocks(task);
        let mut part = OffDiagonal::zero(ties, task);
        let mut block = Block::new(point, task, v);
        while block.advance(Depth::Position)? {
            let rows = &block.rows;
            value += sum(&block.terms.value);
            block.add_transposed(&block.terms.first[POSITION], &mut slope);
            for d in 0..ties.dims() {
                let weighted = product(&block.weights, &block.b[d]);
                for e in 0..ties.dims() {
                    let b = &block.b[e];
                    if ties.level_of[d] == ties.level_of[e] {
                        let entries = ties.entries(d, e, rows, block.skipped);
                        entries.scatter(&weighted, b, &mut diagonal);
                    } else if ties.is_lead(d) {
                        ties.slots(task, d, e, rows).scatter(&weighted, b, &mut part.ties);
                    }
                }
            }
            for (&(d, e), own) in ties.couples.iter().zip(&mut part.couples) {
                let weighted = product(&block.weights, &block.b[d]);
                ties.meeting_slots(task, d, e, rows).scatter(&weighted, &block.b[e], own);
            }
        }
        if !block.possible {
            return Ok(None);
        }
        let reduced = diagonal.clone();
        let mut share = Self { value, ln_det: 0.0, slope, diagonal, reduced, part };
        // With a constant, the loops over the lead's dimensions are compiled out.
        match ties.lead().dims.len() {
            1 => share.eliminate(ties, task, 1),
            dims => share.eliminate(ties, task, dims),
        }
        Ok(Some(share))
    }

    /// Turn the ties into F, and take the lead's part out of the rest's squares.
    #[inline(always)]
    fn eliminate(&mut self, ties: &Ties, task: &Task, dims: usize) {
        let first = ties.lead().first_block;
        let plane = task.columns.len();
        let (rest, whiteners) = self.reduced.split_at_mut(first);
        let values = &mut self.part.ties;
        for (group, square) in whiteners.chunks_mut(dims * dims).enumerate() {
            for i in 0..dims {
                square[i * dims + i] += 1.0;
                self.diagonal[first + (group * dims + i) * dims + i] += 1.0;
            }
            self.ln_det += whiten(square, dims);
            let span = task.span(group);
            if dims == 1 && first == ties.rest() {
                let inverse = square[0] * square[0];
                for (value, &column) in values[span.clone()].iter_mut().zip(&task.columns[span]) {
                    rest[column as usize] -= *value * *value * inverse;
                    *value *= inverse;
                }
                continue;
            }
            for i in (0..dims).rev() {
                for k in span.clone() {
                    let terms = (0..=i).map(|j| square[i * dims + j] * values[j * plane + k]);
                    values[i * plane + k] = terms.sum();
                }
                for k in span.clone() {
                    let row = ties.block_rows[task.columns[k] as usize];
                    let partners = &values[i * plane + k - row.own as usize..][..row.dims.into()];
                    for (entry, partner) in rest[row.start as usize..].iter_mut().zip(partners) {
                        *entry -= values[i * plane + k] * partner;
                    }
                }
            }
            for i in 0..dims {
                for k in span.clone() {
                    let terms = (i..dims).map(|j| square[j * dims + i] * values[j * plane + k]);
                    values[i * plane + k] = terms.sum();
                }
            }
        }
    }
}

/// One row of F, the `i`-th of a task's `group`, times `x`.
#[inline(always)]
pub fn row_times<T: Entry>(task: &Task, values: &[f64], group: usize, i: usize, x: &[T]) -> T {
    let columns = &task.columns[task.span(group)];
    let values = &values[i * task.columns.len()..][task.span(group)];
    let (column_pairs, last_column) = columns.as_chunks::<2>();
    let (value_pairs, last_value) = values.as_chunks::<2>();
    let mut even = T::default();
    let mut odd = T::default();
    for (columns, values) in column_pairs.iter().zip(value_pairs) {
        even += x[columns[0] as usize] * values[0];
        odd += x[columns[1] as usize] * values[1];
    }
    for (&column, &value) in last_column.iter().zip(last_value) {
        even += x[column as usize] * value;
    }
    even + odd
}

/// `out -= by` times the same row.
#[inline(always)]
fn subtract_row<T: Entry>(task: &Task, values: &[f64], at: (usize, usize), by: T, out: &mut [T]) {
    let (group, i) = at;
    let values = &values[i * task.columns.len()..][task.span(group)];
    for (&column, &value) in task.columns[task.span(group)].iter().zip(values) {
        out[column as usize] -= by * value;
    }
}

impl Precision<'_> {
    /// The tasks, each with its part.
    pub fn tasks(&self) -> Vec<(&Task, &OffDiagonal)> {
        self.ties.tasks.iter().zip(&self.parts).collect()
    }

    /// K x.
    pub fn whitened<T: Entry>(&self, x: &[T]) -> Vec<T> {
        dispatch!(level(), _simd => self.ties.block_product(&self.whiteners, false, x))
    }

    /// K'x.
    pub fn unwhitened<T: Entry>(&self, x: &[T]) -> Vec<T> {
        dispatch!(level(), _simd => self.ties.block_product(&self.whiteners, true, x))
    }

    /// A x.
    pub fn times<T: Entry>(&self, x: &[T]) -> Result<Vec<T>> {
        let ties = self.ties;
        let x = &self.unwhitened(x)[..];
        let parts = self.point.run.map(self.tasks(), |(task, part)| {
            self.point.run.check()?;
            Ok(dispatch!(level(), _simd => {
                let mut out = if task.rows.start == 0 {
                    ties.block_product(&self.diagonal, false, x)
                } else {
                    vec![T::default(); x.len()]
                };
                match ties.lead().dims.len() {
                    1 => self.subtract_lead(task, part, x, &mut [T::default()], &mut out),
                    dims => {
                        self.subtract_lead(task, part, x, &mut vec![T::default(); dims], &mut out)
                    }
                }
                for (&(d, e), values) in ties.couples.iter().zip(&part.couples) {
                    let (own, their) = ties.meeting_places(task, d, e);
                    for (i, &value) in values.iter().enumerate() {
                        out[own.at(i)] += x[their.at(i)] * value;
                        out[their.at(i)] += x[own.at(i)] * value;
                    }
                }
                out
            }))
        })?;
        Ok(self.whitened(&dispatch!(level(), _simd => join(parts, x.len()))))
    }

    /// `out -= F'DF x` over a task. `scratch` has an entry for each lead dimension.
    #[inline(always)]
    fn subtract_lead<T: Entry>(
        &self,
        task: &Task,
        part: &OffDiagonal,
        x: &[T],
        scratch: &mut [T],
        out: &mut [T],
    ) {
        let dims = scratch.len();
        let squares = &self.diagonal[self.ties.lead().blocks()][task.groups.start * dims * dims..];
        for (group, square) in squares.chunks(dims * dims).take(task.groups.len()).enumerate() {
            for i in 0..dims {
                scratch[i] = row_times(task, &part.ties, group, i, x);
            }
            for i in 0..dims {
                let mut by = scratch[0] * square[i * dims];
                for j in 1..dims {
                    by += scratch[j] * square[i * dims + j];
                }
                subtract_row(task, &part.ties, (group, i), by, out);
            }
        }
    }

    /// The right-hand side of H x = `right`, with the lead eliminated and all of it whitened. Its
    /// squared length is near `right' x`.
    pub fn reduce<T: Entry>(&self, right: &[T]) -> Result<Vec<T>> {
        let rest = self.ties.rest();
        let dims = self.ties.lead().dims.len();
        let mut parts = self.point.run.map(self.tasks(), |(task, part)| {
            self.point.run.check()?;
            let mut out = vec![T::default(); rest];
            let own = &right[rest + task.groups.start * dims..];
            dispatch!(level(), _simd => for group in 0..task.groups.len() {
                for i in 0..dims {
                    subtract_row(task, &part.ties, (group, i), own[group * dims + i], &mut out);
                }
            });
            Ok(out)
        })?;
        parts.push(right.to_vec());
        Ok(self.whitened(&join(parts, rest)))
    }

    /// H^-1 times the vector that was `reduced`, until the squared residual is below `goal`.
    pub fn solve<T: Entry>(&self, mut reduced: Vec<T>, goal: T) -> Result<Vec<T>> {
        let rest = self.ties.rest();
        let dims = self.ties.lead().dims.len();
        let Solution { x, .. } = conjugate_gradients(self, &reduced[..rest], goal)?;
        reduced[..rest].copy_from_slice(&x);
        let mut solution = self.unwhitened(&reduced);
        let (x, mut lead) = solution.split_at_mut(rest);
        let mut tasks = Vec::new();
        for (task, part) in self.tasks() {
            let own = lead.split_off_mut(..task.groups.len() * dims).unwrap_or_default();
            tasks.push((task, part, own));
        }
        self.point.run.map(tasks, |(task, part, own)| {
            dispatch!(level(), _simd => for group in 0..task.groups.len() {
                for i in 0..dims {
                    own[group * dims + i] -= row_times(task, &part.ties, group, i, x);
                }
            });
            self.point.run.check()
        })?;
        Ok(solution)
    }

    /// H^-1 `right`, with a squared residual of `share` of that of zero.
    pub fn inverse_times<T: Entry>(&self, right: &[T], share: f64) -> Result<Vec<T>> {
        let reduced = self.reduce(right)?;
        let goal = inner(&reduced, &reduced) * share;
        self.solve(reduced, goal)
    }
}
