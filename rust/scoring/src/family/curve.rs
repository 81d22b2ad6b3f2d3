//! The signed tails of an ordered model as piecewise polynomials in the mean, for long batches.
//!
//! Where rows differ only in their mean, one short polynomial replaces the distribution function
//! at four cutpoints, and any integral too. Each piece is checked against the exact tails at its
//! ends, where its error is largest. Rows on no sound piece are computed exactly.

use super::ordered::{lines, signed_tails};
use super::{FIRST_CUT, LN_SCALE, MEAN, Shape, Tables, VARIANCE};
use crate::ahead::Ahead;
use crate::index::Index;
use crate::sheet::{Pack, Sheet};
use fearless_simd::{dispatch, f64x4, mask64x8, prelude::*, u64x8};
use mixedord_core::lanes::{self, LANES, V};
use mixedord_core::link::AnyLink;
use std::array::from_fn;
use std::f64::consts::PI;

const TERMS: usize = 8;
/// The relative error that a piece may have. Rounding alone comes near this in a far tail.
const TOLERANCE: f64 = 1e-13;
/// In standard deviations of the latent outcome: a piece's width, and the reach past the cutpoints.
const WIDTH: f64 = 1.0 / 32.0;
const REACH: f64 = 5.0;
/// Beyond these, the table costs more to build and to read than it saves.
const MOST_PIECES: usize = 2048;
const MOST_CUTS: usize = 16;
pub const CURVE_POINTS: usize = TERMS + 2;
/// Cutpoints in a vector.
pub const GROUP: usize = 4;

pub struct Curve {
    link: AnyLink,
    /// Of the random effects, on the rows that it covers.
    variance: f64,
    start: f64,
    over_width: f64,
    /// The ends of each run of sound pieces, where piece `i` has its middle at `i`.
    runs: Vec<[f64; 2]>,
    /// For each group of cutpoints and each piece, ascending coefficients on [-1/2, 1/2].
    groups: Vec<Vec<[[f64; GROUP]; TERMS]>>,
}

/// Where a block's rows lie on the curve.
#[derive(Default)]
pub struct Places {
    /// Each row's piece, or one that does not exist, and its position in it.
    pieces: Vec<[u64; LANES]>,
    positions: Vec<Pack>,
    missed: Vec<usize>,
}

impl Curve {
    /// `tables` is a block of at least `CURVE_POINTS` rows, with the indices that are fixed.
    pub fn new(
        link: AnyLink,
        shape: &Shape,
        indices: &[Index],
        tables: &mut Tables,
    ) -> Option<Self> {
        let cuts: Vec<f64> =
            indices[FIRST_CUT..].iter().map(Index::fixed).collect::<Option<_>>()?;
        let variance = indices[VARIANCE].fixed().unwrap_or(0.0);
        let own = if matches!(link, AnyLink::Logistic(_)) { PI * PI / 3.0 } else { 1.0 };
        let unit = (own * (2.0 * indices[LN_SCALE].fixed()?).exp() + variance).sqrt();
        let (start, width) = (cuts[0] - REACH * unit, WIDTH * unit);
        let pieces = ((cuts[cuts.len() - 1] + REACH * unit - start) / width) as usize;
        if pieces > MOST_PIECES || cuts.len() > MOST_CUTS {
            return None;
        }
        // Chebyshev's nodes, and then the two ends.
        let mut points = [0.5; CURVE_POINTS];
        for (i, point) in points[..TERMS].iter_mut().enumerate() {
            *point *= (PI * (i as f64 + 0.5) / TERMS as f64).cos();
        }
        points[TERMS] = -0.5;
        let mut sound = vec![true; pieces];
        let mut groups = vec![vec![[[0.0; GROUP]; TERMS]; pieces]; cuts.len().div_ceil(GROUP)];
        for piece in 0..pieces {
            for (mean, point) in tables.indices.line_mut(MEAN).iter_mut().zip(points) {
                *mean = start + (piece as f64 + 0.5 + point) * width;
            }
            signed_tails(link, shape, tables, CURVE_POINTS);
            for cut in 0..cuts.len() {
                // A piece keeps to one tail, even where it passes the median.
                let tails = tables.scratch.line(lines(cut)[0]);
                let side = |i: usize| 0.5f64.copysign(tails[i]);
                let values: [f64; CURVE_POINTS] = from_fn(|i| tails[i] + (side(0) - side(i)));
                let terms = interpolate(&points, &values);
                for end in TERMS..CURVE_POINTS {
                    let found = terms.iter().rfold(0.0, |sum, term| sum * points[end] + term);
                    sound[piece] &= (found - values[end]).abs() < TOLERANCE * values[end].abs();
                }
                for (to, term) in groups[cut / GROUP][piece].iter_mut().zip(terms) {
                    to[cut % GROUP] = term;
                }
            }
        }
        let (mut runs, mut first) = (Vec::new(), -0.5);
        for run in sound.chunk_by(|a, b| a == b) {
            let last = first + run.len() as f64;
            runs.extend(run[0].then_some([first, last]));
            first = last;
        }
        Some(Self { link, variance, start, over_width: width.recip(), runs, groups })
    }

    /// The signed tails of a block. Its means and variances are left out of order.
    pub fn evaluate(&self, shape: &Shape, tables: &mut Tables, rows: usize) {
        let mut places = std::mem::take(&mut tables.places);
        dispatch!(lanes::level(), simd => self.locate(simd, &tables.indices, rows, &mut places));
        if !places.missed.is_empty() {
            // Bring those rows to the front, and afterwards send their tails back.
            for index in [MEAN, VARIANCE] {
                let line = tables.indices.line_mut(index);
                places.missed.iter().enumerate().for_each(|(front, &row)| line[front] = line[row]);
            }
            signed_tails(self.link, shape, tables, places.missed.len());
            for cut in 0..shape.statistics - 1 {
                let line = tables.scratch.line_mut(lines(cut)[0]);
                places
                    .missed
                    .iter()
                    .enumerate()
                    .rev()
                    .for_each(|(front, &row)| line[row] = line[front]);
            }
        }
        for (group, pieces) in self.groups.iter().enumerate() {
            let to = tables.scratch.lines_mut(from_fn(|i| lines(GROUP * group + i)[0]));
            dispatch!(lanes::level(), simd => polynomials(simd, pieces, &places, &tables.ahead, to));
            tables.ahead.clear();
        }
        tables.places = places;
    }

    #[inline(always)]
    fn locate<S: Simd>(&self, simd: S, indices: &Sheet, rows: usize, to: &mut Places) {
        // Adding this rounds to a whole number, which is left in the low bits.
        const ROUND: f64 = (3u64 << 51) as f64;
        let (means, variances) = (indices.packs(MEAN, rows), indices.packs(VARIANCE, rows));
        to.pieces.resize(means.len(), [0; LANES]);
        to.positions.resize(means.len(), [0.0; LANES]);
        to.missed.clear();
        let (none, mut any) = (u64x8::splat(simd, u64::MAX), u64x8::splat(simd, 0));
        let places = to.pieces.iter_mut().zip(&mut to.positions);
        for ((pieces, positions), (mean, variance)) in places.zip(means.iter().zip(variances)) {
            let place = (V::load_array_ref(simd, mean) - self.start).mul_add(self.over_width, -0.5);
            let rounded = place + ROUND;
            let mut covered = mask64x8::splat(simd, false);
            for &[first, last] in &self.runs {
                covered |= place.simd_gt(first) & place.simd_lt(last);
            }
            covered &= V::load_array_ref(simd, variance).simd_eq(self.variance);
            let piece = covered.select(rounded.to_bits() - ROUND.to_bits(), none);
            any |= piece;
            piece.store_array(pieces);
            (place - (rounded - ROUND)).store_array(positions);
        }
        if any.to_array().contains(&u64::MAX) {
            let pieces = to.pieces.as_flattened();
            to.missed.extend((0..rows).filter(|&row| pieces[row] == u64::MAX));
        }
    }
}

#[inline(always)]
fn polynomials<S: Simd>(
    simd: S,
    pieces: &[[[f64; GROUP]; TERMS]],
    places: &Places,
    ahead: &Ahead,
    lines: [&mut [f64]; GROUP],
) {
    let packs = places.pieces.len();
    let [a, b, c, d] = lines.map(|line| &mut line.as_chunks_mut::<LANES>().0[..packs]);
    for (at, (chosen, positions)) in places.pieces.iter().zip(&places.positions).enumerate() {
        ahead.fetch(at * LANES);
        let (a, b, c, d) = (&mut a[at], &mut b[at], &mut c[at], &mut d[at]);
        for lane in 0..LANES {
            let Some(terms) = pieces.get(chosen[lane] as usize) else { continue };
            let t = f64x4::splat(simd, positions[lane]);
            let square = t * t;
            let mut even = f64x4::load_array_ref(simd, &terms[TERMS - 2]);
            let mut odd = f64x4::load_array_ref(simd, &terms[TERMS - 1]);
            for pair in (0..TERMS / 2 - 1).rev() {
                even = even.mul_add(square, f64x4::load_array_ref(simd, &terms[2 * pair]));
                odd = odd.mul_add(square, f64x4::load_array_ref(simd, &terms[2 * pair + 1]));
            }
            [a[lane], b[lane], c[lane], d[lane]] = odd.mul_add(t, even).to_array();
        }
    }
}

/// Ascending coefficients of the polynomial through the first points, by Newton's differences.
fn interpolate(points: &[f64], values: &[f64]) -> [f64; TERMS] {
    let mut terms: [f64; TERMS] = from_fn(|i| values[i]);
    for order in 1..TERMS {
        for i in (order..TERMS).rev() {
            terms[i] = (terms[i] - terms[i - 1]) / (points[i] - points[i - order]);
        }
    }
    for node in (0..TERMS - 1).rev() {
        for i in node..TERMS - 1 {
            terms[i] -= points[node] * terms[i + 1];
        }
    }
    terms
}
