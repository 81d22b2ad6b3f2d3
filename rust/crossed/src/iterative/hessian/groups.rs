//! The log determinant's curvature, with H taken as one square for each group.

use crate::iterative::eight::Eight;
use crate::iterative::precision::Precision;
use crate::iterative::squares::{inverses, whiten};
use crate::iterative::ties::Ties;

/// Information below this is rounding, and all of it counts as kept.
const UNINFORMED: f64 = 1e-12;

/// For each group, the matrix C by which a change in its square of H changes ln det H.
///
/// A group of the rest keeps only a share of its rows' information once the other levels have taken
/// theirs: little, if one is nested in it. With that share k, C = k (I + k (square - I))^-1. The
/// share is read from the `estimated` squares of H^-1, and is at most what the lead alone leaves.
pub fn block_covariances(precision: &Precision, estimated: &[f64]) -> Vec<f64> {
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
pub fn premultiply(ties: &Ties, covariances: &[f64], changes: &mut [Eight]) {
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
pub fn mirrors(ties: &Ties) -> Vec<usize> {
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
