//! The products of a block of columns with each other, with coefficients and with codes.

use crate::lanes::{LANES, V, level, splat, transpose};
use fearless_simd::{dispatch, f64x2, f64x4, prelude::*};

/// Rows handled together: a few dozen columns of this length fit the first-level cache.
pub const BLOCK: usize = 256;

/// Call `add(i, j, sum of weights * a[i] * b[j])` for each pair, or for `j <= i` if `lower`.
pub fn products(
    a: &[&[f64]],
    b: &[&[f64]],
    weights: &[f64],
    lower: bool,
    add: &mut dyn FnMut(usize, usize, f64),
) {
    // Tiles are as large as the registers can hold sums for, and the widest sets have the most.
    dispatch!(level(), simd => match b.len() {
        0 => (),
        1 => tiles::<_, 4, 1>(simd, a, b, weights, lower, add),
        _ if register_lanes(simd) == LANES => tiles::<_, 4, 4>(simd, a, b, weights, lower, add),
        _ => tiles::<_, 3, 3>(simd, a, b, weights, lower, add),
    })
}

#[inline(always)]
fn register_lanes<S: Simd>(_: S) -> usize {
    S::f64s::LEN
}

/// A column of a block, of which no vector straddles two cache lines.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Aligned([f64; BLOCK]);

#[inline(always)]
fn tiles<S: Simd, const TALL: usize, const WIDE: usize>(
    simd: S,
    a: &[&[f64]],
    b: &[&[f64]],
    weights: &[f64],
    lower: bool,
    add: &mut dyn FnMut(usize, usize, f64),
) {
    let rows = weights.len();
    let step = S::f64s::LEN;
    let whole = rows - rows % step;
    let mut weighted = [Aligned([0.0; BLOCK]); WIDE];
    for j0 in (0..b.len()).step_by(WIDE) {
        // A tile past the edge is filled with other columns, and its surplus is dropped below.
        for (column, source) in weighted.iter_mut().zip(&b[j0..]) {
            column.0.iter_mut().zip(*source).zip(weights).for_each(|((to, x), w)| *to = x * w);
        }
        let right: [&[f64]; WIDE] = std::array::from_fn(|j| &weighted[j].0[..rows]);
        for i0 in (if lower { j0 } else { 0 }..a.len()).step_by(TALL) {
            let left: [&[f64]; TALL] =
                std::array::from_fn(|i| &a[(i0 + i).min(a.len() - 1)][..rows]);
            let mut sums = [[S::f64s::splat(simd, 0.0); WIDE]; TALL];
            let mut row = 0;
            while row + step <= rows {
                for j in 0..WIDE {
                    let y = S::f64s::from_slice(simd, &right[j][row..row + step]);
                    for i in 0..TALL {
                        let x = S::f64s::from_slice(simd, &left[i][row..row + step]);
                        sums[i][j] = x.mul_add(y, sums[i][j]);
                    }
                }
                row += step;
            }
            let mut totals = [[0.0; WIDE]; TALL];
            for i in 0..TALL {
                for j in 0..WIDE {
                    totals[i][j] = sums[i][j].reduce_sum();
                }
            }
            for row in whole..rows {
                for i in 0..TALL {
                    for j in 0..WIDE {
                        totals[i][j] += left[i][row] * right[j][row];
                    }
                }
            }
            for i in 0..TALL.min(a.len() - i0) {
                for j in (0..WIDE.min(b.len() - j0)).filter(|j| !lower || j0 + j <= i0 + i) {
                    add(i0 + i, j0 + j, totals[i][j]);
                }
            }
        }
    }
}

/// `out +=` the columns times their coefficients. Returns how many columns that was.
#[inline(always)]
pub fn add_columns<S: Simd, const N: usize>(
    simd: S,
    columns: [&[f64]; N],
    coefficients: &[f64],
    out: &mut [f64],
) -> usize {
    let coefficients = &coefficients[..N];
    let (whole, rest) = out.as_chunks_mut::<LANES>();
    let mut packs: [(&[[f64; LANES]], f64); N] = [(&[], 0.0); N];
    for j in 0..N {
        packs[j] = (&columns[j].as_chunks().0[..whole.len()], coefficients[j]);
    }
    for (i, out) in whole.iter_mut().enumerate() {
        let mut sum = V::load_array_ref(simd, out);
        for (column, coefficient) in packs {
            sum = V::load_array_ref(simd, &column[i]).mul_add(coefficient, sum);
        }
        sum.store_array(out);
    }
    // The last rows are rounded as the others are.
    for (i, out) in (whole.len() * LANES..).zip(rest) {
        let mut sum = f64x2::splat(simd, *out);
        for j in 0..N {
            sum = f64x2::splat(simd, columns[j][i]).mul_add(coefficients[j], sum);
        }
        *out = sum[0];
    }
    N
}

/// `out[j] +=` the sum over rows of `columns[j]` times a vector. Returns how many columns that was.
#[inline(always)]
pub fn sum_lanes<S: Simd, const N: usize>(
    simd: S,
    mut columns: [&[f64]; N],
    by: &[V<S>],
    out: &mut [V<S>],
) -> usize {
    for column in &mut columns {
        *column = &column[..by.len()];
    }
    let mut sums = [splat(simd, 0.0); N];
    for i in 0..by.len() {
        for j in 0..N {
            sums[j] = by[i].mul_add(columns[j][i], sums[j]);
        }
    }
    for j in 0..N {
        out[j] += sums[j];
    }
    N
}

/// Add each row of `dense`, times both its weights, to the row of `table` that its code names.
/// Up to three zeros are added past the end of that row.
pub fn scatter(
    dense: &[&[f64]],
    codes: &[u32],
    weights: [&[f64]; 2],
    table: &mut [f64],
    stride: usize,
) {
    static ZEROS: [f64; BLOCK] = [0.0; BLOCK];
    let mut by = [0.0; BLOCK];
    let rows = codes.len();
    let by = &mut by[..rows];
    let (fours, rest) = codes.as_chunks::<4>();
    dispatch!(level(), simd => {
        by.iter_mut().zip(weights[0]).zip(weights[1]).for_each(|((by, a), b)| *by = a * b);
        for (tile, columns) in dense.chunks(4).enumerate() {
            let table = &mut table[4 * tile..];
            let column = |j: usize| {
                let whole = columns.get(j).copied().unwrap_or(&ZEROS);
                &whole.as_chunks::<4>().0[..fours.len()]
            };
            let x0 = column(0);
            let x1 = column(1);
            let x2 = column(2);
            let x3 = column(3);
            let weights = &by.as_chunks::<4>().0[..fours.len()];
            for i in 0..fours.len() {
                let cells = [
                    f64x4::load_array_ref(simd, &x0[i]),
                    f64x4::load_array_ref(simd, &x1[i]),
                    f64x4::load_array_ref(simd, &x2[i]),
                    f64x4::load_array_ref(simd, &x3[i]),
                ];
                for (k, row) in transpose(cells).into_iter().enumerate() {
                    let sums = &mut table[fours[i][k] as usize * stride..][..4];
                    row.mul_add(weights[i][k], f64x4::from_slice(simd, sums)).store_slice(sums);
                }
            }
        }
    });
    for i in rows - rest.len()..rows {
        let sums = &mut table[codes[i] as usize * stride..];
        sums.iter_mut().zip(dense).for_each(|(sum, column)| *sum += by[i] * column[i]);
    }
}
