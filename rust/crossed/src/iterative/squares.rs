//! The small squares of a block-diagonal matrix, stored by row.

use super::eight::Eight;
use super::ties::Ties;

/// Replace a symmetric M, given by its lower triangle, by the lower triangle K with K M K' = I.
/// Returns the log determinant of M, which is NaN unless M is positive definite.
#[inline(always)]
pub fn whiten(square: &mut [f64], dims: usize) -> f64 {
    let mut ln_det = 0.0;
    for j in 0..dims {
        for i in j..dims {
            for k in 0..j {
                square[i * dims + j] -= square[i * dims + k] * square[j * dims + k];
            }
        }
        ln_det += square[j * dims + j].ln();
        let inverse = square[j * dims + j].sqrt().recip();
        square[j * dims + j] = inverse;
        for i in j + 1..dims {
            square[i * dims + j] *= inverse;
            square[j * dims + i] = 0.0;
        }
    }
    // The Cholesky factor, which has reciprocals on its diagonal, becomes its inverse.
    for j in 0..dims {
        for i in j + 1..dims {
            let sum: f64 = (j..i).map(|k| square[i * dims + k] * square[k * dims + j]).sum();
            square[i * dims + j] = -sum * square[i * dims + i];
        }
    }
    ln_det
}

/// K'K for each square K of `whiteners`: the inverses of what they whiten.
pub fn inverses(ties: &Ties, whiteners: &[f64]) -> Vec<f64> {
    let mut out: Vec<f64> = whiteners.iter().map(|x| x * x).collect();
    for level in ties.levels.iter().filter(|level| level.dims.len() > 1) {
        let dims = level.dims.len();
        let squares = whiteners[level.blocks()].chunks(dims * dims);
        for (out, square) in out[level.blocks()].chunks_mut(dims * dims).zip(squares) {
            for (at, out) in out.iter_mut().enumerate() {
                *out = square.chunks(dims).map(|row| row[at / dims] * row[at % dims]).sum();
            }
        }
    }
    out
}

/// Add `weight` times the symmetric part of x y', summed over the lanes, to the rest's squares.
#[inline(always)]
pub fn add_outer(ties: &Ties, weight: f64, x: &[Eight], y: &[Eight], blocks: &mut [f64]) {
    for (i, row) in ties.block_rows.iter().enumerate() {
        for (at, j) in (row.start as usize..).zip(i - row.own as usize..).take(row.dims.into()) {
            blocks[at] += 0.5 * weight * (x[i] * y[j] + x[j] * y[i]).sum();
        }
    }
}
