//! Vectors z whose products z z' add up to the identity on average, so that sums of z'Mz estimate
//! the trace of any M.
//!
//! Half of them span the directions in which A is farthest from the identity, which so count
//! exactly: the shift of one factor against another, and any communities of groups. The others are
//! random signs with those directions taken out (Meyer, Musco, Musco and Woodruff 2021). The signs
//! are fixed, so every estimate is a smooth function of the parameters.

use super::conjugate::conjugate_gradients;
use super::eight::{Eight, Entry, add, inner};
use super::precision::Precision;
use super::squares::whiten;
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::lanes::{LANES, level};

/// Products with N = I - A that turn a start towards its leading eigenvectors.
const POWERS: usize = 3;
/// Of the first eight starts, at most this many are shifts of one dimension.
const MOST_SHIFTS: usize = 4;
/// A vector with less than this share of its squared length outside the others is dropped.
const DEPENDENT: f64 = 1e-10;
/// So is one that N has shrunk to this squared length, which is rounding.
const VANISHED: f64 = 1e-22;

/// Eight probes, and what was solved for them. The vectors have been multiplied by K'.
pub struct Solved {
    /// Whether the probes are random, and their weight in a sum.
    pub random: bool,
    pub weight: f64,
    pub z: Vec<Eight>,
    /// N z.
    pub first: Vec<Eight>,
    /// (A^-1 - I) z, of which N z is the first term.
    pub whole: Vec<Eight>,
    /// z'(ln A + N) z. N has no trace, so these estimate ln det A.
    pub ln_det: Eight,
}

/// Solve for `blocks` times eight probes of each kind, each to a squared residual of `share` of
/// that of zero, and hand each eight to `take`.
pub fn solve(
    a: &Precision,
    blocks: usize,
    share: f64,
    mut take: impl FnMut(Solved) -> Result<()>,
) -> Result<()> {
    let size = a.ties.rest();
    let mut solve = |z: &[Eight], random: bool| {
        let first = remainder(a, z)?;
        let solution = conjugate_gradients(a, &first, inner(&first, &first) * share)?;
        take(Solved {
            random,
            weight: if random { 1.0 / (blocks * LANES) as f64 } else { 1.0 },
            z: a.unwhitened(z),
            first: a.unwhitened(&first),
            whole: a.unwhitened(&solution.x),
            ln_det: solution.log_remainder(),
        })
    };
    if size <= 2 * blocks * LANES {
        // As many probes make up the identity itself.
        for start in (0..size).step_by(LANES) {
            let unit = |i| Eight(std::array::from_fn(|lane| f64::from(i == start + lane)));
            solve(&Vec::from_iter((0..size).map(unit)), false)?;
        }
        return Ok(());
    }
    let mut leading: Vec<Vec<Eight>> = Vec::new();
    for block in 0..blocks {
        let mut z = signs(size, 2 * block);
        if block == 0 {
            put_shifts(a, &mut z);
        }
        if !a.ties.couples.is_empty() {
            // Nesting gives N eigenvalues near both 1 and -1, and only the former do harm.
            let image = remainder(a, &z)?;
            add(Eight::all(1.0), &image, &mut z);
        }
        for _ in 0..POWERS {
            z = remainder(a, &z)?;
            orthonormalize(&leading, &mut z);
        }
        // What rounding left of the other vectors has been magnified.
        orthonormalize(&leading, &mut z);
        solve(&z, false)?;
        leading.push(z);
    }
    for block in 0..blocks {
        let mut z = signs(size, 2 * block + 1);
        dispatch!(level(), _simd => take_out(&leading, &mut z));
        solve(&z, true)?;
    }
    Ok(())
}

/// N z.
fn remainder(a: &Precision, z: &[Eight]) -> Result<Vec<Eight>> {
    let mut out = z.to_vec();
    add(Eight::all(-1.0), &a.times(z)?, &mut out);
    Ok(out)
}

/// The `stream`-th eight vectors of random signs, by SplitMix64 (Steele, Lea and Flood 2014).
fn signs(size: usize, stream: usize) -> Vec<Eight> {
    let entry = |i: usize| {
        let mut bits = ((stream as u64) << 32 | i as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        Eight(std::array::from_fn(|lane| 1.0 - 2.0 * ((bits >> (56 + lane)) & 1) as f64))
    };
    (0..size).map(entry).collect()
}

/// Make the first vectors move one dimension of every group of a level alike. The data see little
/// of that, since another level can move back.
fn put_shifts(a: &Precision, z: &mut [Eight]) {
    let ties = a.ties;
    let rest = (0..ties.dims()).filter(|&d| !ties.is_lead(d));
    for (lane, d) in rest.take(MOST_SHIFTS).enumerate() {
        let level = ties.level(d);
        for (i, (z, row)) in z.iter_mut().zip(&ties.block_rows).enumerate() {
            let own = usize::from(row.own);
            let moves = level.effects().contains(&i) && level.dims.start + own == d;
            z.0[lane] = f64::from(moves) / a.whiteners[row.start as usize + own];
        }
    }
}

/// The inner products of each vector of `a` with the eight of `b`.
#[inline(always)]
fn cross(a: &[Eight], b: &[Eight]) -> [Eight; LANES] {
    let mut sums = [Eight::default(); LANES];
    for (a, &b) in a.iter().zip(b) {
        for lane in 0..LANES {
            sums[lane] += b * a.0[lane];
        }
    }
    sums
}

/// One row of eight vectors, times a square matrix.
#[inline(always)]
fn mix(row: Eight, matrix: &[Eight; LANES]) -> Eight {
    let mut sum = Eight::default();
    for lane in 0..LANES {
        sum += matrix[lane] * row.0[lane];
    }
    sum
}

/// Make `z` orthogonal to an orthonormal `basis`.
#[inline(always)]
fn take_out(basis: &[Vec<Eight>], z: &mut [Eight]) {
    for known in basis {
        let along = cross(known, z);
        for (z, &known) in z.iter_mut().zip(known) {
            *z -= mix(known, &along);
        }
    }
}

/// Make `z` extend an orthonormal `basis`. A vector that adds nothing to it becomes zero.
fn orthonormalize(basis: &[Vec<Eight>], z: &mut [Eight]) {
    dispatch!(level(), _simd => {
        let before = inner(z, z);
        take_out(basis, z);
        let gram = cross(z, z);
        let mut kept: Vec<usize> = Vec::new();
        let mut matrix = [Eight::default(); LANES];
        for lane in (0..LANES).filter(|&lane| before.0[lane] > VANISHED) {
            kept.push(lane);
            let entries = kept.iter().flat_map(|&i| kept.iter().map(move |&j| gram[i].0[j]));
            let mut square: Vec<f64> = entries.collect();
            whiten(&mut square, kept.len());
            let row = &square[square.len() - kept.len()..];
            let outside = row[kept.len() - 1].powi(-2);
            if outside > DEPENDENT * before.0[lane] {
                kept.iter().zip(row).for_each(|(&other, &by)| matrix[other].0[lane] = by);
            } else {
                kept.pop();
            }
        }
        for z in z.iter_mut() {
            *z = mix(*z, &matrix);
        }
    })
}
