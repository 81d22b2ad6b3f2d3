//! The small squares of a block-diagonal matrix, stored by row.

use super::eight::{Eight, add, inner};
use super::ties::Ties;

/// Jacobi's method usually takes under six.
const MOST_SWEEPS: usize = 30;
/// A squared cosine that is rounding.
const ORTHOGONAL: f64 = 1e-28;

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

/// Replace a whitener K by the symmetric one, the square root of K'K. That turns with the effects
/// when L is rotated, as a triangle does not.
///
/// Jacobi's rotations make the rows of K orthogonal, and leave K'K as it is. Each row is then an
/// eigenvector times its singular value.
pub fn symmetrize(square: &mut [f64], dims: usize, rows: &mut Vec<f64>) {
    rows.clear();
    rows.extend_from_slice(square);
    for _ in 0..MOST_SWEEPS {
        let mut turned = false;
        for i in 1..dims {
            let (above, own) = rows[..(i + 1) * dims].split_at_mut(i * dims);
            for other in above.chunks_mut(dims) {
                turned |= make_orthogonal(own, other);
            }
        }
        if !turned {
            break;
        }
    }
    square.fill(0.0);
    for row in rows.chunks(dims) {
        let length = inner(row, row).sqrt();
        for (out, x) in square.chunks_mut(dims).zip(row) {
            add(x / length, row, out);
        }
    }
}

/// Rotate two rows until they are orthogonal. False if they are so already.
fn make_orthogonal(a: &mut [f64], b: &mut [f64]) -> bool {
    let across = inner(a, b);
    let (first, second) = (inner(a, a), inner(b, b));
    let is_oblique = across * across > ORTHOGONAL * first * second;
    if is_oblique {
        let ratio = 0.5 * (second - first) / across;
        let tangent = ratio.signum() / (ratio.abs() + (1.0 + ratio * ratio).sqrt());
        let cosine = (1.0 + tangent * tangent).sqrt().recip();
        for (a, b) in a.iter_mut().zip(b) {
            (*a, *b) = (cosine * (*a - tangent * *b), cosine * (*b + tangent * *a));
        }
    }
    is_oblique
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
