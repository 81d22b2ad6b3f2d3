//! The weighted cross products X'WY of a block of columns, in register tiles.

use crate::lanes::level;
use fearless_simd::{dispatch, prelude::*};

/// Rows handled together: a few dozen columns of this length fit the first-level cache.
pub const BLOCK: usize = 256;
const TILE: usize = 3;

/// Call `add(i, j, sum of weights * a[i] * b[j])` for each pair, or for `j <= i` if `lower`.
pub fn products(
    a: &[&[f64]],
    b: &[&[f64]],
    weights: &[f64],
    lower: bool,
    add: &mut dyn FnMut(usize, usize, f64),
) {
    dispatch!(level(), simd => {
        if b.len() == 1 {
            tiles::<_, 1>(simd, a, b, weights, lower, add)
        } else {
            tiles::<_, TILE>(simd, a, b, weights, lower, add)
        }
    })
}

#[inline(always)]
fn tiles<S: Simd, const WIDE: usize>(
    simd: S,
    a: &[&[f64]],
    b: &[&[f64]],
    weights: &[f64],
    lower: bool,
    add: &mut dyn FnMut(usize, usize, f64),
) {
    let (rows, step) = (weights.len(), S::f64s::LEN);
    let whole = rows - rows % step;
    let mut weighted = [[0.0; BLOCK]; WIDE];
    for j0 in (0..b.len()).step_by(WIDE) {
        // A tile past the edge repeats the last column, and its surplus is dropped below.
        for (j, column) in weighted.iter_mut().enumerate() {
            let source = b[(j0 + j).min(b.len() - 1)];
            column.iter_mut().zip(source).zip(weights).for_each(|((to, x), w)| *to = x * w);
        }
        let right: [&[f64]; WIDE] = std::array::from_fn(|j| &weighted[j][..rows]);
        for i0 in (if lower { j0 } else { 0 }..a.len()).step_by(TILE) {
            let left: [&[f64]; TILE] =
                std::array::from_fn(|i| &a[(i0 + i).min(a.len() - 1)][..rows]);
            let mut sums = [[S::f64s::splat(simd, 0.0); WIDE]; TILE];
            let mut row = 0;
            while row + step <= rows {
                for j in 0..WIDE {
                    let y = S::f64s::from_slice(simd, &right[j][row..row + step]);
                    for i in 0..TILE {
                        let x = S::f64s::from_slice(simd, &left[i][row..row + step]);
                        sums[i][j] = x.mul_add(y, sums[i][j]);
                    }
                }
                row += step;
            }
            let mut totals = [[0.0; WIDE]; TILE];
            for i in 0..TILE {
                for j in 0..WIDE {
                    totals[i][j] = sums[i][j].reduce_sum();
                }
            }
            for i in 0..TILE.min(a.len() - i0) {
                for j in (0..WIDE.min(b.len() - j0)).filter(|j| !lower || j0 + j <= i0 + i) {
                    let rest: f64 = (whole..rows).map(|row| left[i][row] * right[j][row]).sum();
                    add(i0 + i, j0 + j, totals[i][j] + rest);
                }
            }
        }
    }
}
