//! The Hessian of Laplace's approximation, but for a small part of that of ln det H.
//!
//! Solves with H give the mode's tangents T = dv / dparameters, eight parameters at a time. Along
//! them, the Hessian is that of the Lagrangian
//!
//! ```text
//! sum over rows of (l + (b'a) l')  -  v'v / 2  -  a'v  -  ln det H / 2
//! ```
//!
//! with the adjoint a held still. The log posterior's part is exact. In ln det H, second
//! derivatives of the weights meet the rows' leverages, and elsewhere H counts as block diagonal.

use super::eight::{Eight, Entry, add};
use super::gradient::{Gradient, within_groups};
use super::mode::Mode;
use super::precision::Precision;
use super::rows::{Block, Column, Point, product};
use super::squares::{inverses, whiten};
use super::ties::{Task, Ties, join};
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, PAIRS, POSITION, PREDICTORS};
use mixedord_core::design::Parts;
use mixedord_core::independent::Terms;
use mixedord_core::lanes::{LANES, dot, level};
use mixedord_core::likelihood::{Symmetric, pair};
use mixedord_core::products::BLOCK;

/// The tangents' squared residuals, as shares of those of zero.
const TANGENT_SHARE: f64 = 1e-9;
/// The rows' third and fourth derivatives are differences over this many sigmas.
const DIFFERENCE: f64 = 0.01;
/// Information below this is rounding, and all of it counts as kept.
const UNINFORMED: f64 = 1e-12;

/// For each eight parameters, one entry for each effect, or for each entry of the groups' squares.
pub type Tangents = Vec<Vec<Eight>>;

/// Kernel parameters by kernel parameters, and the mode's tangents.
pub fn approximate(
    point: Point,
    mode: &Mode,
    gradient: &Gradient,
) -> Result<(Symmetric, Tangents)> {
    let ties = &point.model.ties;
    let precision = &mode.expansion.precision;
    let size = point.kernel_params.len();
    let mixed = point.run.map(
        ties.tasks.iter().collect(),
        |task| dispatch!(level(), _simd => mixed_derivatives(point, task, &mode.v)),
    )?;
    let mut tangents = Vec::new();
    for right in join_each(mixed, ties.rest()) {
        tangents.push(precision.inverse_times(&right, TANGENT_SHARE)?);
    }
    let covariances = &block_covariances(precision, &gradient.covariances);
    let pass =
        Pass { point, v: &mode.v, adjoint: &gradient.adjoint, tangents: &tangents, covariances };
    let tasks = ties.tasks.iter().zip(&gradient.leverages).collect();
    let shares = point
        .run
        .map(tasks, |(task, leverages)| dispatch!(level(), _simd => pass.share(task, leverages)))?;
    let mut hessian = Symmetric::zero(size);
    let mut half = Half::zero(size);
    let mut pulls = Vec::new();
    let mut changes = Vec::new();
    for share in shares {
        hessian.absorb(&share.direct);
        add(Eight::all(1.0), &share.half.entries, &mut half.entries);
        pulls.push(share.pulls);
        changes.push(share.changes);
    }
    let mut pulls = join_each(pulls, ties.rest());
    let mut changes = join_each(changes, ties.lead().first_block);
    dispatch!(level(), _simd => {
        // The prior's part, and then those that the rows left with the effects.
        for (pulls, tangents) in pulls.iter_mut().zip(&tangents) {
            add(Eight::all(-0.5), tangents, pulls);
        }
        half.add_products(&tangents, &pulls, |i| i, point)?;
        // Half of tr(C dH C dH) over the groups, for their covariances C.
        for changes in &mut changes {
            premultiply(ties, covariances, changes);
        }
        let mirrors = mirrors(ties);
        half.add_products(&changes, &changes, |i| mirrors[i], point)
    })?;
    for j in 0..size {
        for (k, sum) in hessian.row(j).iter_mut().enumerate() {
            let entry = half.entries[j * half.chunks + k / LANES].0[k % LANES];
            *sum += if j == k { 2.0 * entry } else { entry };
        }
    }
    Ok((hessian, tangents))
}

/// A matrix that counts together with its transpose.
struct Half {
    /// The eights of parameters, and so the entries of a row.
    chunks: usize,
    entries: Vec<Eight>,
}

impl Half {
    fn zero(size: usize) -> Self {
        let chunks = size.div_ceil(LANES);
        Self { chunks, entries: vec![Eight::default(); chunks * chunks * LANES] }
    }

    /// Add A'B, with the rows of B in the order of `partner`.
    #[inline(always)]
    fn add_products(
        &mut self,
        a: &Tangents,
        b: &Tangents,
        partner: impl Fn(usize) -> usize,
        point: Point,
    ) -> Result<()> {
        for (j, a) in a.iter().enumerate() {
            point.run.check()?;
            for (k, b) in b.iter().enumerate() {
                let mut sums = [Eight::default(); LANES];
                for (i, a) in a.iter().enumerate() {
                    let b = b[partner(i)];
                    for lane in 0..LANES {
                        sums[lane] += b * a.0[lane];
                    }
                }
                for lane in 0..LANES {
                    self.entries[(j * LANES + lane) * self.chunks + k] += sums[lane];
                }
            }
        }
        Ok(())
    }
}

/// The derivatives of a block's linear predictors in the parameters, with v held still.
struct Columns {
    /// The model's own, with each row padded to whole eights.
    parts: Parts,
    ones: Vec<Vec<f64>>,
    /// Row by row.
    values: Vec<f64>,
    /// For each eight parameters and each linear predictor, one in the lanes that move it.
    masks: Vec<[Eight; PREDICTORS]>,
}

impl Columns {
    fn new(point: Point) -> Self {
        let size = point.kernel_params.len();
        let parts = Parts { size: size.next_multiple_of(LANES), ..point.model.rows.parts.clone() };
        let mut predictors = vec![POSITION; size];
        for part in &parts.parts {
            predictors[part.at..][..part.design.size()].fill(part.predictor);
        }
        let mut masks = vec![[Eight::default(); PREDICTORS]; size.div_ceil(LANES)];
        for (j, &predictor) in predictors.iter().enumerate() {
            masks[j / LANES][predictor].0[j % LANES] = 1.0;
        }
        Self { parts, ones: vec![vec![1.0; BLOCK]; PREDICTORS], values: Vec::new(), masks }
    }

    /// An entry of L moves the position by its column of z times its dimension of v.
    #[inline(always)]
    fn fill(&mut self, point: Point, block: &Block, v: &[f64]) {
        let model = point.model;
        self.values.clear();
        self.parts.push_scores(block.rows.clone(), &self.ones, &mut self.values);
        for (j, &(c, d)) in (model.rows.parts.size..).zip(&model.cholesky_entries) {
            let places = model.ties.places(d, &block.rows, 0);
            for (i, z) in block.z(c).iter().enumerate() {
                self.values[i * self.parts.size + j] = z * v[places.at(i)];
            }
        }
    }

    /// For row `i`: the derivatives in eight parameters of something whose derivatives in the
    /// linear predictors are `slopes`.
    #[inline(always)]
    fn chain(&self, chunk: usize, i: usize, slopes: [&[f64]; PREDICTORS]) -> Eight {
        let masks = &self.masks[chunk];
        let values = &self.values[i * self.parts.size + chunk * LANES..][..LANES];
        let values = Eight(values.try_into().unwrap_or_default());
        values * (masks[0] * slopes[0][i] + masks[1] * slopes[1][i] + masks[2] * slopes[2][i])
    }
}

/// Of second derivatives, those that are once in the position.
#[inline(always)]
fn with_position(second: &[impl AsRef<[f64]>]) -> [&[f64]; PREDICTORS] {
    std::array::from_fn(|c| second[pair(c, POSITION)].as_ref())
}

/// A task's share of the log posterior's second derivatives in an effect and a parameter.
#[inline(always)]
fn mixed_derivatives(point: Point, task: &Task, v: &[f64]) -> Result<Tangents> {
    let model = point.model;
    let mut columns = Columns::new(point);
    let mut mixed: Tangents = vec![model.ties.own_effects(task); columns.masks.len()];
    let mut block = Block::new(point, task, v);
    let mut each = [Eight::default(); BLOCK];
    while block.advance(Depth::Third)? {
        columns.fill(point, &block, v);
        let second = with_position(&block.terms.second);
        for (chunk, mixed) in mixed.iter_mut().enumerate() {
            for i in 0..block.rows.len() {
                each[i] = columns.chain(chunk, i, second);
            }
            block.add_transposed(&each, mixed);
        }
        for (j, &(c, d)) in (model.rows.parts.size..).zip(&model.cholesky_entries) {
            let places = model.ties.places(d, &block.rows, block.skipped);
            let mixed = &mut mixed[j / LANES][..];
            for (i, (z, slope)) in block.z(c).iter().zip(&block.terms.first[POSITION]).enumerate() {
                mixed[places.at(i)].0[j % LANES] += z * slope;
            }
        }
    }
    Ok(mixed)
}

/// The pass over the rows along the tangents.
struct Pass<'a> {
    point: Point<'a>,
    v: &'a [f64],
    adjoint: &'a [f64],
    tangents: &'a Tangents,
    covariances: &'a [f64],
}

/// One task's sums.
struct Share {
    /// Among the row model's parameters, with v held still.
    direct: Symmetric,
    half: Half,
    /// What the tangents are multiplied by, for their part of `half`.
    pulls: Tangents,
    /// The derivatives of the block diagonal of H.
    changes: Tangents,
}

/// For each row of a block, derivatives in eight parameters.
struct Work {
    /// Of the Lagrangian's slope in the position: with v held still, and with half of its move.
    direct: [Eight; BLOCK],
    pulls: [Eight; BLOCK],
    /// Of l' and of the weight, in all.
    slope_changes: [Eight; BLOCK],
    weight_changes: [Eight; BLOCK],
}

/// The derivatives of a block's terms of the Lagrangian, l + (b'a) l' + leverage l'' / 2.
struct Lagrangian {
    /// In the position.
    slope: Column,
    second: [Column; PAIRS],
    above: Terms,
    below: Terms,
}

impl Lagrangian {
    #[inline(always)]
    fn fill(&mut self, block: &Block, mode_shift: &Column, leverage: &[f64]) {
        let count = block.rows.len();
        let terms = &block.terms;
        block.moved(DIFFERENCE, &mut self.above);
        block.moved(-DIFFERENCE, &mut self.below);
        let mut once = [0.0; BLOCK];
        let mut twice = [0.0; BLOCK];
        for (i, inverse_sigma) in block.inverse_sigma().iter().enumerate() {
            let by = inverse_sigma / DIFFERENCE;
            once[i] = 0.5 * by * mode_shift[i];
            twice[i] = 0.5 * by * by * leverage[i];
            self.slope[i] = terms.first[POSITION][i]
                + mode_shift[i] * terms.second[POSITION][i]
                + 0.5 * leverage[i] * terms.third[POSITION][i];
        }
        for (k, out) in self.second.iter_mut().enumerate() {
            let centre = &terms.second[k][..count];
            let above = &self.above.second[k][..count];
            let below = &self.below.second[k][..count];
            for (i, out) in out[..count].iter_mut().enumerate() {
                let curvature = (above[i] - centre[i]) + (below[i] - centre[i]);
                *out = centre[i] + once[i] * (above[i] - below[i]) + twice[i] * curvature;
            }
        }
    }
}

impl Pass<'_> {
    #[inline(always)]
    fn share(&self, task: &Task, leverages: &[f64]) -> Result<Share> {
        let model = self.point.model;
        let ties = &model.ties;
        let size = self.point.kernel_params.len();
        let mut share = Share {
            direct: Symmetric::zero(size),
            half: Half::zero(size),
            pulls: vec![ties.own_effects(task); self.tangents.len()],
            changes: vec![ties.own_blocks(task); self.tangents.len()],
        };
        let mut lagrangian = Lagrangian {
            slope: [0.0; BLOCK],
            second: [[0.0; BLOCK]; PAIRS],
            above: Terms::new(PREDICTORS),
            below: Terms::new(PREDICTORS),
        };
        let mut columns = Columns::new(self.point);
        let mut block = Block::new(self.point, task, self.v);
        let mut s = block.b.clone();
        let zeros = [Eight::default(); BLOCK];
        let mut work =
            Work { direct: zeros, pulls: zeros, slope_changes: zeros, weight_changes: zeros };
        while block.advance(Depth::Third)? {
            let leverage = &leverages[block.rows.start - task.rows.start..];
            lagrangian.fill(&block, &block.times(self.adjoint), leverage);
            columns.fill(self.point, &block, self.v);
            within_groups(ties, &block, self.covariances, &mut s);
            model.rows.parts.add_hessian(block.rows.clone(), &lagrangian.second, &mut share.direct);
            for chunk in 0..self.tangents.len() {
                self.add_along_tangents(
                    chunk,
                    &block,
                    &columns,
                    &lagrangian,
                    &s,
                    &mut work,
                    &mut share,
                );
            }
            self.add_through_b(&block, &mut share);
        }
        Ok(share)
    }

    /// The terms with a total derivative in one of eight parameters. `s` is C b.
    #[inline(always)]
    #[allow(clippy::too_many_arguments)]
    fn add_along_tangents(
        &self,
        chunk: usize,
        block: &Block,
        columns: &Columns,
        lagrangian: &Lagrangian,
        s: &[Column],
        work: &mut Work,
        share: &mut Share,
    ) {
        let model = self.point.model;
        let ties = &model.ties;
        let rows = &block.rows;
        let fixed = model.rows.parts.size;
        let tangents = &self.tangents[chunk][..];
        let curvature = with_position(&lagrangian.second);
        let second = with_position(&block.terms.second);
        let third: [&[f64]; PREDICTORS] = std::array::from_fn(|c| &block.terms.third[c][..]);
        // A pair of entries of L is met twice.
        let once = |lane| if chunk * LANES + lane < fixed { 1.0 } else { 0.5 };
        let once = Eight(std::array::from_fn(once));
        let Work { direct, pulls, slope_changes, weight_changes } = work;
        pulls.fill(Eight::default());
        for (d, b) in block.b.iter().enumerate() {
            ties.places(d, rows, 0).gather(tangents, b, pulls);
        }
        for i in 0..rows.len() {
            let moves = pulls[i];
            let own = columns.chain(chunk, i, curvature);
            direct[i] = own * once;
            pulls[i] = own + moves * (0.5 * curvature[0][i]);
            slope_changes[i] = columns.chain(chunk, i, second) + moves * second[0][i];
            weight_changes[i] = (columns.chain(chunk, i, third) + moves * third[0][i]) * -1.0;
        }
        block.add_transposed(pulls, &mut share.pulls[chunk]);
        for d in 0..ties.dims() {
            for e in ties.level(d).dims.clone() {
                let by = product(&block.b[d], &block.b[e]);
                let entries = ties.entries(d, e, rows, block.skipped);
                entries.scatter(weight_changes, &by, &mut share.changes[chunk]);
            }
        }
        for (j, &(c, d)) in (fixed..).zip(&model.cholesky_entries) {
            let places = ties.places(d, rows, 0);
            let s = &s[d];
            let mut sum = Eight::default();
            // The derivatives of what multiplies z in this entry's gradient.
            for (i, &z) in block.z(c).iter().enumerate() {
                let at = places.at(i);
                sum += (direct[i] * self.v[at]
                    + tangents[at] * lagrangian.slope[i]
                    + (slope_changes[i] * self.adjoint[at] - weight_changes[i] * s[i]))
                    * z;
            }
            share.half.entries[j * share.half.chunks + chunk] += sum;
        }
    }

    /// The terms in which entries of L change H through b, with the weights held still.
    #[inline(always)]
    fn add_through_b(&self, block: &Block, share: &mut Share) {
        let model = self.point.model;
        let ties = &model.ties;
        let rows = &block.rows;
        let entries = || (model.rows.parts.size..).zip(&model.cholesky_entries);
        for (j, &(c, d)) in entries() {
            let weighted = product(&block.weights, block.z(c));
            let changes = &mut share.changes[j / LANES][..];
            for e in ties.level(d).dims.clone() {
                let values = product(&weighted, &block.b[e]);
                let across = ties.entries(d, e, rows, block.skipped);
                let down = ties.entries(e, d, rows, block.skipped);
                for (i, value) in values[..rows.len()].iter().enumerate() {
                    if d == e {
                        changes[across.at(i)].0[j % LANES] += 2.0 * value;
                    } else {
                        changes[across.at(i)].0[j % LANES] += value;
                        changes[down.at(i)].0[j % LANES] += value;
                    }
                }
                let mut each = [0.0; BLOCK];
                ties.entries(d, e, rows, 0).gather(self.covariances, &weighted, &mut each);
                for (k, &(other, _)) in entries().filter(|(_, entry)| entry.1 == e) {
                    let each = &each[..rows.len()];
                    let sum = dispatch!(level(), simd => dot(simd, block.z(other), each));
                    share.half.entries[j * share.half.chunks + k / LANES].0[k % LANES] -= 0.5 * sum;
                }
            }
        }
    }
}

/// For each group, the matrix C by which a change in its square of H changes ln det H.
///
/// A group of the rest keeps only a share of its rows' information once the other levels have taken
/// theirs: little, if one is nested in it. With that share k, C = k (I + k (square - I))^-1. The
/// share is read from the `estimated` squares of H^-1, and is at most what the lead alone leaves.
fn block_covariances(precision: &Precision, estimated: &[f64]) -> Vec<f64> {
    let ties = precision.ties;
    let mut whiteners = precision.whiteners.clone();
    for level in ties.levels.iter().filter(|level| level.first < ties.rest()) {
        let dims = level.dims.len();
        let information = |trace: f64| (dims as f64 / trace - 1.0).max(0.0) + UNINFORMED;
        let squares = precision.diagonal[level.blocks()].chunks(dims * dims);
        let each = squares.zip(estimated[level.blocks()].chunks(dims * dims));
        for (own, (square, estimated)) in
            whiteners[level.blocks()].chunks_mut(dims * dims).zip(each)
        {
            let least: f64 = own.iter().map(|x| x * x).sum();
            let trace = estimated.iter().step_by(dims + 1).sum::<f64>().max(least);
            own.copy_from_slice(square);
            whiten(own, dims);
            let alone: f64 = own.iter().map(|x| x * x).sum();
            let kept = (information(trace) / information(alone)).min(1.0);
            own.copy_from_slice(square);
            own.iter_mut().step_by(dims + 1).for_each(|entry| *entry += kept.recip() - 1.0);
            whiten(own, dims);
        }
    }
    inverses(ties, &whiteners)
}

/// Replace each square X of `changes` by C X / 2.
#[inline(always)]
fn premultiply(ties: &Ties, covariances: &[f64], changes: &mut [Eight]) {
    for level in &ties.levels {
        let dims = level.dims.len();
        let mut old = vec![Eight::default(); dims * dims];
        let squares = changes[level.blocks()].chunks_mut(dims * dims);
        for (square, by) in squares.zip(covariances[level.blocks()].chunks(dims * dims)) {
            old.copy_from_slice(square);
            for i in 0..dims {
                for j in 0..dims {
                    square[i * dims + j] = Eight::default();
                    for k in 0..dims {
                        square[i * dims + j] += old[k * dims + j] * (0.5 * by[i * dims + k]);
                    }
                }
            }
        }
    }
}

/// For each entry of a block-diagonal matrix, the one across the diagonal.
fn mirrors(ties: &Ties) -> Vec<usize> {
    let mut mirrors: Vec<usize> = (0..ties.block_size()).collect();
    for level in ties.levels.iter().filter(|level| level.dims.len() > 1) {
        let dims = level.dims.len();
        for square in mirrors[level.blocks()].chunks_mut(dims * dims) {
            let first = square[0];
            for (at, mirror) in square.iter_mut().enumerate() {
                *mirror = first + at % dims * dims + at / dims;
            }
        }
    }
    mirrors
}

/// `join` for each eight parameters.
fn join_each(mut tasks: Vec<Tangents>, shared: usize) -> Tangents {
    let chunks = tasks[0].len();
    let join_one = |k| {
        join(
            tasks.iter_mut().map(|own: &mut Tangents| std::mem::take(&mut own[k])).collect(),
            shared,
        )
    };
    (0..chunks).map(join_one).collect()
}
