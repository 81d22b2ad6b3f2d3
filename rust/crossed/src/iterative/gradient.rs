//! The gradient of Laplace's approximation, by the formulas of the exact path's `gradient`, with
//! an estimate in place of H^-1.

use super::eight::{add, inner};
use super::inverse::Inverse;
use super::mode::Mode;
use super::precision::OffDiagonal;
use super::rows::{Block, Column, Point, product};
use super::ties::{Task, Ties, join};
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, POSITION, PREDICTORS};
use mixedord_core::lanes::{dot, level};
use mixedord_core::likelihood::pair;
use mixedord_core::products::BLOCK;

/// The adjoint's squared residual, as a share of that of zero.
const ADJOINT_SHARE: f64 = 1e-14;

/// The gradient, and what the Hessian needs of it.
pub struct Gradient {
    pub values: Vec<f64>,
    /// What the approximation gains, to first order, from the rest of the way to the mode.
    pub gain: f64,
    /// H^-1 times the approximation's slope in v, which carries the mode's movement.
    pub adjoint: Vec<f64>,
    /// By task, each row's b'H^-1 b.
    pub leverages: Vec<Vec<f64>>,
    /// The block diagonal of the estimate of H^-1.
    pub covariances: Vec<f64>,
}

/// One derivative for each kernel parameter.
pub fn gradient(point: Point, mode: &Mode, inverse: Inverse) -> Result<Gradient> {
    let model = point.model;
    let ties = &model.ties;
    let parts = &model.rows.parts;
    let v = &mode.v[..];
    let mut values = vec![0.0; point.kernel_params.len()];
    let shares = point.run.map(ties.tasks.iter().zip(inverse.parts).collect(), |(task, part)| {
        let mut direct = vec![0.0; values.len()];
        let mut slope = ties.own_effects(task);
        let mut leverages = Vec::with_capacity(task.rows.len());
        let mut block = Block::new(point, task, v);
        let mut s = block.b.clone();
        dispatch!(level(), simd => {
            while block.advance(Depth::Third)? {
                let count = block.rows.len();
                within_groups(ties, &block, &inverse.diagonal, &mut s);
                add_between_groups(ties, task, &block, &part, &mut s);
                let mut leverage = [0.0; BLOCK];
                for (b, s) in block.b.iter().zip(&s) {
                    add(1.0, &product(b, s), &mut leverage);
                }
                for (sum, &(c, d)) in direct[parts.size..].iter_mut().zip(&model.cholesky_entries) {
                    *sum -= dot(simd, block.z(c), &product(&block.weights, &s[d])[..count]);
                }
                leverages.extend_from_slice(&leverage[..count]);
                block.add_transposed(&product(&leverage, &block.terms.third[POSITION]), &mut slope);
            }
            Ok((direct, slope, leverages))
        })
    })?;
    let mut slopes = Vec::new();
    let mut leverages = Vec::new();
    for (direct, slope, own) in shares {
        add(1.0, &direct, &mut values);
        slopes.push(slope);
        leverages.push(own);
    }
    // With the log posterior's own slope in it, a mode that is slightly off does no harm.
    let mut slope = mode.expansion.slope.clone();
    add(0.5, &join(slopes, ties.rest()), &mut slope);
    let adjoint = mode.expansion.precision.inverse_times(&slope, ADJOINT_SHARE)?;
    let shares = point.run.map(ties.tasks.iter().zip(&leverages).collect(), |(task, leverages)| {
        let mut sums = vec![0.0; values.len()];
        let mut block = Block::new(point, task, v);
        dispatch!(level(), simd => {
            while block.advance(Depth::Third)? {
                let rows = block.rows.clone();
                let mode_shift = block.times(&adjoint);
                let leverage = &leverages[rows.start - task.rows.start..][..rows.len()];
                let terms = &mut block.terms;
                // The third derivatives make way for the rows' whole derivatives.
                for c in 0..PREDICTORS {
                    let first = &terms.first[c][..rows.len()];
                    let second = &terms.second[pair(c, POSITION)][..rows.len()];
                    for (i, x) in terms.third[c][..rows.len()].iter_mut().enumerate() {
                        *x = first[i] + 0.5 * leverage[i] * *x + mode_shift[i] * second[i];
                    }
                }
                parts.add_gradient(rows.clone(), &terms.third, &mut sums);
                for (sum, &(c, d)) in sums[parts.size..].iter_mut().zip(&model.cholesky_entries) {
                    let places = ties.places(d, &rows, 0);
                    let mut each = [0.0; BLOCK];
                    places.gather(v, &block.terms.third[POSITION], &mut each);
                    places.gather(&adjoint, &block.terms.first[POSITION], &mut each);
                    *sum += dot(simd, block.z(c), &each[..rows.len()]);
                }
            }
            Ok(sums)
        })
    })?;
    shares.iter().for_each(|sums| add(1.0, sums, &mut values));
    let gain = inner(&adjoint, &mode.expansion.slope);
    Ok(Gradient { values, gain, adjoint, leverages, covariances: inverse.diagonal })
}

/// Set `s` to a block-diagonal matrix times each row's b, by dimension.
#[inline(always)]
pub fn within_groups(ties: &Ties, block: &Block, squares: &[f64], s: &mut [Column]) {
    for (d, s) in s.iter_mut().enumerate() {
        s.fill(0.0);
        for e in ties.level(d).dims.clone() {
            ties.entries(d, e, &block.rows, 0).gather(squares, &block.b[e], s);
        }
    }
}

/// Add the same for the entries off the block diagonal.
#[inline(always)]
fn add_between_groups(
    ties: &Ties,
    task: &Task,
    block: &Block,
    part: &OffDiagonal,
    s: &mut [Column],
) {
    let rows = &block.rows;
    for d in ties.lead().dims.clone() {
        for e in ties.rest_dims() {
            let slots = ties.slots(task, d, e, rows);
            slots.gather(&part.ties, &block.b[e], &mut s[d]);
            slots.gather(&part.ties, &block.b[d], &mut s[e]);
        }
    }
    for (&(d, e), values) in ties.couples.iter().zip(&part.couples) {
        let slots = ties.meeting_slots(task, d, e, rows);
        slots.gather(values, &block.b[e], &mut s[d]);
        slots.gather(values, &block.b[d], &mut s[e]);
    }
}
