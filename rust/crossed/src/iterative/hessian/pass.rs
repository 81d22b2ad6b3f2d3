//! The rows' share of the Hessian, in one pass along the mode's tangents.

use super::columns::{Columns, with_position};
use super::half::Half;
use super::tangents::Tangents;
use crate::iterative::eight::Eight;
use crate::iterative::gradient::within_groups;
use crate::iterative::rows::{Block, Column, Point, product};
use crate::iterative::ties::Task;
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, PAIRS, POSITION, PREDICTORS};
use mixedord_core::independent::Terms;
use mixedord_core::lanes::{LANES, dot, level};
use mixedord_core::likelihood::Symmetric;
use mixedord_core::products::BLOCK;

/// The rows' third and fourth derivatives are differences over this many sigmas.
const DIFFERENCE: f64 = 0.01;

/// The pass over the rows along the tangents.
pub struct Pass<'a> {
    pub point: Point<'a>,
    pub v: &'a [f64],
    pub adjoint: &'a [f64],
    pub tangents: &'a Tangents,
    pub covariances: &'a [f64],
}

/// One task's sums.
pub struct Share {
    /// Among the row model's parameters, with v held still.
    pub direct: Symmetric,
    pub half: Half,
    /// What the tangents are multiplied by, for their part of `half`.
    pub pulls: Tangents,
    /// The derivatives of the block diagonal of H.
    pub changes: Tangents,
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
    pub fn share(&self, task: &Task, leverages: &[f64]) -> Result<Share> {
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
