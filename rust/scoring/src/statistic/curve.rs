//! The signed tails of an ordered model as piecewise polynomials in the mean, for long batches.
//!
//! Where rows differ only in their mean, one short polynomial replaces the distribution function
//! at four cutpoints, and any integral too. Each piece is checked against the exact tails at its
//! ends, where its error is largest. Rows on no sound piece are computed exactly.

use super::ordered::{lines, signed_tails};
use super::{FIRST_CUT, LN_SCALE, MEAN, Shape, Tables, VARIANCE};
use crate::buffer::{Buffer, Pack};
use crate::linear_predictor::LinearPredictor;
use fearless_simd::{dispatch, f64x4, mask64x8, prelude::*};
use mixedord_core::lanes::{self, LANES, V, transpose};
use mixedord_core::link::AnyLink;
use mixedord_core::prefetch::Prefetcher;
use std::array::from_fn;
use std::f64::consts::PI;

const TERMS: usize = 8;
/// The relative error that a piece may have. Rounding alone comes near this in a far tail.
const TOLERANCE: f64 = 1e-13;
/// In standard deviations of the latent outcome: a piece's width, and the reach past the cutpoints.
const WIDTH: f64 = 1.0 / 26.0;
const REACH: f64 = 5.0;
/// Beyond these, the table costs more to build and to read than it saves.
const MOST_PIECES: usize = 1024;
const MOST_CUTS: usize = 16;
/// The points at which a piece is computed exactly: its nodes and its two ends.
pub const CURVE_POINTS: usize = TERMS + 2;
/// Cutpoints in a vector.
pub const GROUP: usize = 4;

/// The tails at every cutpoint, as functions of the mean.
pub struct Curve {
    link: AnyLink,
    /// Of the random effects, on the rows that it covers.
    variance: f64,
    start: f64,
    over_width: f64,
    /// The ends of each run of sound pieces, where piece `i` has its middle at `i`.
    runs: Vec<[f64; 2]>,
    /// For each group of cutpoints.
    groups: Vec<Vec<Polynomial>>,
}

/// Ascending coefficients on [-1/2, 1/2], in whole cache lines.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Polynomial([[f64; GROUP]; TERMS]);

/// Where a block's rows lie on the curve.
#[derive(Default)]
pub struct Places {
    /// Each row's piece, and its position in it.
    rows: Vec<([u64; LANES], Pack)>,
    /// The rows on no sound piece, and their tails cutpoint by cutpoint.
    missed: Vec<usize>,
    exact: Vec<f64>,
}

impl Curve {
    /// `tables` is a block of at least `CURVE_POINTS` rows, with the linear predictors that are
    /// fixed.
    pub fn new(
        link: AnyLink,
        shape: &Shape,
        predictors: &[LinearPredictor],
        tables: &mut Tables,
    ) -> Option<Self> {
        let cuts: Vec<f64> =
            predictors[FIRST_CUT..].iter().map(LinearPredictor::fixed).collect::<Option<_>>()?;
        let variance = predictors[VARIANCE].fixed().unwrap_or(0.0);
        let own = link.properties().rough_variance;
        let unit = (own * (2.0 * predictors[LN_SCALE].fixed()?).exp() + variance).sqrt();
        let start = cuts[0] - REACH * unit;
        let width = WIDTH * unit;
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
        let mut groups = vec![vec![Polynomial::default(); pieces]; cuts.len().div_ceil(GROUP)];
        for piece in 0..pieces {
            for (mean, point) in tables.predictors.line_mut(MEAN).iter_mut().zip(points) {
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
                for (to, term) in groups[cut / GROUP][piece].0.iter_mut().zip(terms) {
                    to[cut % GROUP] = term;
                }
            }
        }
        let mut runs = Vec::new();
        let mut first = -0.5;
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
        dispatch!(lanes::level(), simd => self.locate(simd, &tables.predictors, rows, &mut places));
        let cuts = 0..shape.statistics - 1;
        let count = places.missed.len();
        places.exact.clear();
        if count > 0 {
            // Bring those rows to the front, and afterwards send their tails back.
            for predictor in [MEAN, VARIANCE] {
                let line = tables.predictors.line_mut(predictor);
                places.missed.iter().enumerate().for_each(|(front, &row)| line[front] = line[row]);
            }
            signed_tails(self.link, shape, tables, count);
            let tails = cuts.clone().flat_map(|cut| &tables.scratch.line(lines(cut)[0])[..count]);
            places.exact.extend(tails);
        }
        for (group, pieces) in self.groups.iter().enumerate().filter(|_| count < rows) {
            let to = tables.scratch.lines_mut(from_fn(|i| lines(GROUP * group + i)[0]));
            dispatch!(lanes::level(), simd => {
                polynomials(simd, pieces, &places, &tables.ahead, to)
            });
            tables.ahead.clear();
        }
        for (cut, tails) in cuts.zip(places.exact.chunks(count.max(1))) {
            let line = tables.scratch.line_mut(lines(cut)[0]);
            places.missed.iter().zip(tails).for_each(|(&row, &tail)| line[row] = tail);
        }
        tables.places = places;
    }

    #[inline(always)]
    fn locate<S: Simd>(&self, simd: S, predictors: &Buffer, rows: usize, to: &mut Places) {
        // Adding this rounds to a whole number, which is left in the low bits.
        const ROUND: f64 = (3u64 << 51) as f64;
        let means = predictors.packs(MEAN, rows);
        let variances = predictors.packs(VARIANCE, rows);
        to.rows.resize(means.len(), Default::default());
        to.missed.clear();
        let packs = to.rows.iter_mut().zip(means.iter().zip(variances));
        for (at, ((pieces, positions), (mean, variance))) in packs.enumerate() {
            let place = (V::load_array_ref(simd, mean) - self.start).mul_add(self.over_width, -0.5);
            let mut covered = mask64x8::splat(simd, false);
            for &[first, last] in &self.runs {
                covered |= place.simd_gt(first) & place.simd_lt(last);
            }
            covered &= V::load_array_ref(simd, variance).simd_eq(self.variance);
            let rounded = place + ROUND;
            (rounded.to_bits() - ROUND.to_bits()).store_array(pieces);
            (place - (rounded - ROUND)).store_array(positions);
            if !covered.all_true() {
                for lane in (0..LANES).filter(|&lane| !covered.test(lane)) {
                    pieces[lane] = 0;
                    to.missed.extend(Some(at * LANES + lane).filter(|&row| row < rows));
                }
            }
        }
    }
}

/// Four rows go together, so that none waits on its own last term, and are then turned to lines.
#[inline(always)]
fn polynomials<S: Simd>(
    simd: S,
    pieces: &[Polynomial],
    places: &Places,
    ahead: &Prefetcher,
    lines: [&mut [f64]; GROUP],
) {
    let packs = places.rows.len();
    let mut lines = lines.map(|line| &mut line.as_chunks_mut::<LANES>().0[..packs]);
    for (at, (chosen, positions)) in places.rows.iter().enumerate() {
        ahead.fetch(at * LANES);
        for first in [0, 4] {
            let terms: [_; 4] = from_fn(|i| &pieces[chosen[first + i] as usize].0);
            let mut sums = [f64x4::splat(simd, 0.0); 4];
            for power in (0..TERMS).rev() {
                for i in 0..4 {
                    let term = f64x4::load_array_ref(simd, &terms[i][power]);
                    let last = power + 1 == TERMS;
                    sums[i] = if last { term } else { sums[i].mul_add(positions[first + i], term) };
                }
            }
            for (line, tails) in lines.iter_mut().zip(transpose(sums)) {
                tails.store_slice(&mut line[at][first..first + 4]);
            }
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
