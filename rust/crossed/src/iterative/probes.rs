//! Vectors z whose products z z' add up to the identity on average, so that sums of z'Mz estimate
//! the trace of any M.
//!
//! Some of them span the directions in which A is farthest from the identity, which so count
//! exactly: the shift of one factor against another, and any communities of groups. The others are
//! random signs with those directions taken out (Meyer, Musco, Musco and Woodruff 2021). The signs
//! are fixed, so every estimate is a smooth function of the parameters.
//!
//! The likelihood depends on L only through L L'. The estimates must keep this symmetry, or a
//! variance would never reach zero, nor a correlation one. So a random probe gives each group one
//! sign, and is solved for in each dimension in turn; and the search for the leading directions
//! starts from vectors that turn with L.

use super::MOST_PROBES;
use super::conjugate::conjugate_gradients;
use super::eight::{Eight, Entry, add, inner};
use super::precision::Precision;
use super::squares::whiten;
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::lanes::{LANES, level};

/// Products with N = I - A that turn a start towards its leading eigenvectors.
const POWERS: usize = 3;
/// Of the first eight starts, at most this many are shifts of one level.
const MOST_SHIFTS: usize = 4;
/// A vector with less than this share of its squared length outside the others is dropped.
const DEPENDENT: f64 = 1e-10;
/// So is one that N has shrunk to this squared length, which is rounding.
const VANISHED: f64 = 1e-22;

/// Eight probes, and what was solved for them, in the whitened effects of the rest.
pub struct Solved {
    /// Which eight of the random probes these are one dimension of, if they are random.
    pub random: Option<usize>,
    /// Their weight in a sum.
    pub weight: f64,
    pub z: Vec<Eight>,
    /// N z.
    pub first: Vec<Eight>,
    /// (A^-1 - I) z, of which N z is the first term.
    pub whole: Vec<Eight>,
    /// z'(ln A + N) z. N has no trace, so these estimate ln det A.
    pub ln_det: Eight,
}

impl Solved {
    /// With the vectors multiplied by K'.
    pub fn unwhitened(&self, a: &Precision) -> Self {
        let z = a.unwhitened(&self.z);
        Self { z, first: a.unwhitened(&self.first), whole: a.unwhitened(&self.whole), ..*self }
    }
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
    let dims = a.ties.rest_dims().count();
    let mut solve = |z: Vec<Eight>, random: Option<usize>| {
        let first = remainder(a, &z)?;
        let solution = conjugate_gradients(a, &first, inner(&first, &first) * share)?;
        let weight = if random.is_some() { 1.0 / (blocks * LANES) as f64 } else { 1.0 };
        let ln_det = solution.log_remainder();
        take(Solved { random, weight, z, first, whole: solution.x, ln_det })
    };
    if size <= (1 + dims) * blocks * LANES {
        // As many probes make up the identity itself.
        for start in (0..size).step_by(LANES) {
            let unit = |i| Eight(std::array::from_fn(|lane| f64::from(i == start + lane)));
            solve((0..size).map(unit).collect(), None)?;
        }
        return Ok(());
    }
    let mut leading: Vec<Vec<Eight>> = Vec::new();
    for block in 0..blocks {
        let mut z = starts(a, block);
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
        solve(z.clone(), None)?;
        leading.push(z);
    }
    for block in 0..blocks {
        for d in a.ties.rest_dims() {
            let mut z = vec![Eight::default(); size];
            a.ties.effects_of(d).for_each(|(at, first)| z[at] = signs(2 * block + 1, first));
            dispatch!(level(), _simd => take_out(&leading, &mut z));
            solve(z, Some(block))?;
        }
    }
    Ok(())
}

/// N z.
fn remainder(a: &Precision, z: &[Eight]) -> Result<Vec<Eight>> {
    let mut out = z.to_vec();
    add(Eight::all(-1.0), &a.times(z)?, &mut out);
    Ok(out)
}

/// Entry `at` of the `stream`-th eight vectors of random signs, by SplitMix64 (Steele, Lea and
/// Flood 2014).
fn signs(stream: usize, at: usize) -> Eight {
    let mut bits = ((stream as u64) << 32 | at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    Eight(std::array::from_fn(|lane| 1.0 - 2.0 * ((bits >> (56 + lane)) & 1) as f64))
}

/// The `block`-th eight starts: L' times random signs for each group and column of z.
///
/// The very first have a shift in place of some signs, which moves every group of a level alike.
/// The data see little of that, since another level can move back.
fn starts(a: &Precision, block: usize) -> Vec<Eight> {
    let ties = a.ties;
    let entries = a.point.scaled_entries().filter(|&(_, d, _)| !ties.is_lead(d));
    let entries: Vec<_> = entries.collect();
    let largest = entries.iter().map(|entry| entry.2.abs()).fold(f64::MIN_POSITIVE, f64::max);
    let mut shifts: Vec<_> = entries.iter().map(|&(c, d, _)| (c, ties.level_of[d])).collect();
    shifts.sort_unstable();
    shifts.dedup();
    shifts.truncate(if block == 0 { MOST_SHIFTS } else { 0 });
    let mut z = vec![Eight::default(); ties.rest()];
    for (c, d, value) in entries {
        let shifted_lane = shifts.iter().position(|&shift| shift == (c, ties.level_of[d]));
        let stream = 2 * (block + c * MOST_PROBES);
        for (at, first) in ties.effects_of(d) {
            let mut entry = signs(stream, first);
            if let Some(lane) = shifted_lane {
                let row = ties.block_rows[first];
                let whitener = &a.whiteners[row.start as usize..][..usize::from(row.dims).pow(2)];
                entry.0[lane] = (f64::from(row.dims) / inner(whitener, whitener)).sqrt();
            }
            z[at] += entry * (value / largest);
        }
    }
    z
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
