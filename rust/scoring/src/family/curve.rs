//! The signed tails of an ordered model as piecewise polynomials in the mean, for long batches.
//!
//! Where rows differ only in their mean, one short polynomial replaces the distribution function
//! at four cutpoints, and any integral too. Each piece is checked against the exact tails at its
//! ends, where its error is largest. Rows on no sound piece are computed exactly.

use super::ordered::{lines, signed_tails};
use super::{FIRST_CUT, LN_SCALE, MEAN, Shape, Tables, VARIANCE};
use crate::index::Index;
use fearless_simd::{dispatch, f64x4, prelude::*};
use mixedord_core::lanes;
use mixedord_core::link::AnyLink;
use std::array::from_fn;
use std::f64::consts::PI;

const TERMS: usize = 10;
/// The relative error that a piece may have. Rounding alone comes near this in a far tail.
const TOLERANCE: f64 = 1e-13;
/// In standard deviations of the latent outcome: a piece's width, and the reach past the cutpoints.
const WIDTH: f64 = 1.0 / 16.0;
const REACH: f64 = 5.0;
/// Beyond these, the table costs more to build and to read than it saves.
const MOST_PIECES: usize = 1024;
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
    sound: Vec<bool>,
    /// For each group of cutpoints and each piece, ascending coefficients on [-1/2, 1/2].
    groups: Vec<Vec<[[f64; GROUP]; TERMS]>>,
}

/// Where a block's rows lie on the curve.
#[derive(Default)]
pub struct Places {
    /// Each row's piece, or one that does not exist, and its position in it.
    rows: Vec<(usize, f64)>,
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
        Some(Self { link, variance, start, over_width: width.recip(), sound, groups })
    }

    /// The signed tails of a block. Its means and variances are left out of order.
    pub fn evaluate(&self, shape: &Shape, tables: &mut Tables, rows: usize) {
        let mut places = std::mem::take(&mut tables.places);
        self.locate(&tables.indices.line(MEAN)[..rows], tables.indices.line(VARIANCE), &mut places);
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
            dispatch!(lanes::level(), simd => polynomials(simd, pieces, &places.rows, to));
        }
        tables.places = places;
    }

    fn locate(&self, means: &[f64], variances: &[f64], Places { rows, missed }: &mut Places) {
        // Adding this rounds to a whole number, which is left in the low bits.
        const ROUND: f64 = (3u64 << 51) as f64;
        rows.resize(means.len(), (0, 0.0));
        missed.clear();
        for (row, (to, (mean, &variance))) in
            rows.iter_mut().zip(means.iter().zip(variances)).enumerate()
        {
            let place = (mean - self.start) * self.over_width - 0.5;
            let rounded = place + ROUND;
            let piece = usize::try_from(rounded.to_bits().wrapping_sub(ROUND.to_bits()))
                .unwrap_or(usize::MAX);
            *to = (piece, place - (rounded - ROUND));
            if self.sound.get(piece) != Some(&true) || variance != self.variance {
                to.0 = usize::MAX;
                missed.push(row);
            }
        }
    }
}

#[inline(always)]
fn polynomials<S: Simd>(
    simd: S,
    pieces: &[[[f64; GROUP]; TERMS]],
    places: &[(usize, f64)],
    [a, b, c, d]: [&mut [f64]; GROUP],
) {
    let rows = places.len();
    let (a, b, c, d) = (&mut a[..rows], &mut b[..rows], &mut c[..rows], &mut d[..rows]);
    for (row, &(piece, t)) in places.iter().enumerate() {
        let Some(terms) = pieces.get(piece) else { continue };
        let square = f64x4::splat(simd, t * t);
        let mut even = f64x4::load_array_ref(simd, &terms[TERMS - 2]);
        let mut odd = f64x4::load_array_ref(simd, &terms[TERMS - 1]);
        for pair in (0..TERMS / 2 - 1).rev() {
            even = even.mul_add(square, f64x4::load_array_ref(simd, &terms[2 * pair]));
            odd = odd.mul_add(square, f64x4::load_array_ref(simd, &terms[2 * pair + 1]));
        }
        [a[row], b[row], c[row], d[row]] = odd.mul_add(t, even).to_array();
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
