//! The one row model of ordered, interval, censored and point data:
//!
//! ```text
//! F((upper - eta) / sigma) - F((lower - eta) / sigma)        a density where lower = upper
//! ```
//!
//! Its linear predictors are the position (one bound less eta), the width, and ln sigma.
//!
//! This is equation 4 of docs/methods.md.

use crate::design::{Design, Parts};
use crate::independent::{RowModel, Terms};
use crate::lanes::{LANES, V, level, load, splat};
use crate::likelihood::{Query, Want};
use crate::link::{AnyLink, IntervalProbability, Link, OPEN};
use crate::prefetch::Prefetcher;
use crate::prepared::{Prepared, whole};
use crate::products::BLOCK;
use crate::shared::Shared;
use crate::{Result, require, with_link};
use fearless_simd::{dispatch, prelude::*};
use std::ops::Range;
use std::sync::Arc;

/// The anchoring bound less eta. Each of these constants numbers a linear predictor.
pub const POSITION: usize = 0;
/// The distance between the bounds, which is `OPEN` if one is infinite.
pub const WIDTH: usize = 1;
/// ln sigma.
pub const SCALE: usize = 2;
/// How many there are.
pub const PREDICTORS: usize = 3;
/// The distinct pairs of linear predictors, in the order of `likelihood::pair`.
pub const PAIRS: usize = 6;
/// Beyond this many rows, those fetched ahead would leave the cache before they are used.
const MOST_PREFETCHED: usize = 8 * BLOCK;

/// The rows' designs and known parts. Every column has one entry a row.
pub struct CumulativeLink {
    pub link: AnyLink,
    pub parts: Parts,
    offsets: [Option<Shared<f64>>; PREDICTORS],
    /// As `Span::side`. Point data have a width of one.
    sides: Shared<i8>,
    /// Powers of the rows' probabilities.
    weights: Option<Shared<f64>>,
}

/// How many derivatives `CumulativeLink::derive` fills.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// The value, and the first and second derivative in the position alone.
    Position,
    /// The value, and all first and second derivatives.
    Second,
    /// Those and the third derivatives of `Terms`, but not the value.
    Third,
}

impl CumulativeLink {
    /// `designs` pairs each design with the linear predictor that it adds to. Their parameters lie
    /// end to end, in this order.
    pub fn new(
        link: AnyLink,
        designs: Vec<(usize, Arc<Design>)>,
        offsets: [Option<Shared<f64>>; PREDICTORS],
        sides: Shared<i8>,
        weights: Option<Shared<f64>>,
    ) -> Result<Self> {
        let rows = sides.len();
        let full = |column: &Shared<f64>| column.len() == rows;
        require(
            offsets.iter().flatten().chain(&weights).all(full),
            "A column has the wrong length.",
        )?;
        require(
            designs.iter().all(|(predictor, _)| *predictor < PREDICTORS),
            "No such linear predictor.",
        )?;
        let points = link.properties().has_points;
        let known = |all, &side: &i8| all & ((side == 1) | (side == -1) | (points & (side == 0)));
        require(sides.iter().fold(true, known), "A side is out of range.")?;
        Ok(Self { link, parts: Parts::new(rows, designs)?, offsets, sides, weights })
    }

    /// Fill `out`, or return false if a width is not positive or a value is absurdly large.
    pub fn prepare(&self, kernel_params: &[f64], rows: Range<usize>, out: &mut Prepared) -> bool {
        let count = rows.len();
        out.rows = rows.clone();
        out.scaled = self.parts.uses(SCALE) || self.offsets[SCALE].is_some();
        out.weighted = self.weights.is_some();
        out.factored = false;
        self.look_past(&rows, &mut out.ahead);
        let padded = count.next_multiple_of(LANES) + LANES;
        let fill = |values: &mut Vec<f64>, from: &Option<Shared<f64>>, default: f64| {
            values.clear();
            values.extend_from_slice(from.as_ref().map_or(&[], |column| &column[rows.clone()]));
            values.resize(padded, default);
        };
        for (predictor, values) in
            [&mut out.z, &mut out.w, &mut out.inverse_sigma].into_iter().enumerate()
        {
            // Without a scale equation, the third column is already 1 / sigma and not its
            // logarithm.
            let default = if predictor == SCALE && !out.scaled { 1.0 } else { 0.0 };
            fill(values, &self.offsets[predictor], default);
            self.parts.apply(predictor, kernel_params, rows.clone(), &mut values[..count]);
        }
        fill(&mut out.weight, &self.weights, 1.0);
        [&mut out.exp_neg_w, &mut out.complement, &mut out.side]
            .into_iter()
            .for_each(|x| x.resize(padded, 0.0));
        out.w[count..].fill(OPEN);
        out.side[count..].fill(1.0);
        let decays = self.link.properties().decays;
        dispatch!(level(), simd => {
            out.side.iter_mut().zip(&self.sides[rows]).for_each(|(to, &x)| *to = x.into());
            out.standardize(simd, decays)
        })
    }

    /// Expect the rows after these, unless these are so many that they would leave the cache again.
    fn look_past(&self, rows: &Range<usize>, ahead: &mut Prefetcher) {
        ahead.clear();
        if rows.len() <= MOST_PREFETCHED {
            let columns = self.parts.parts.iter().flat_map(|part| part.design.columns());
            let offsets = self.offsets.iter().flatten().map(|column| &**column);
            columns.chain(offsets).for_each(|column| ahead.expect(&column[rows.end..]));
        }
    }

    /// The terms of `rows`, which lie within the prepared ones, with `shift` added to each
    /// position.
    pub fn derive(
        &self,
        prepared: &Prepared,
        rows: Range<usize>,
        shift: Option<&[f64]>,
        depth: Depth,
        terms: &mut Terms,
    ) {
        let local = rows.start - prepared.rows.start..rows.end - prepared.rows.start;
        with_link!(self.link, link => match depth {
            Depth::Position => dispatch!(level(), simd => {
                derive::<_, _, 1>(simd, link, prepared, local, shift, terms)
            }),
            Depth::Second => dispatch!(level(), simd => {
                derive::<_, _, 2>(simd, link, prepared, local, shift, terms)
            }),
            Depth::Third => dispatch!(level(), simd => {
                derive::<_, _, 3>(simd, link, prepared, local, shift, terms)
            }),
        })
    }
}

impl RowModel for CumulativeLink {
    type Scratch = Prepared;

    fn rows(&self) -> usize {
        self.sides.len()
    }

    #[inline(always)]
    fn predictors(&self) -> usize {
        PREDICTORS
    }

    #[inline(always)]
    fn parts(&self) -> &Parts {
        &self.parts
    }

    fn terms(&self, query: &Query, rows: Range<usize>, at: &mut Prepared, out: &mut Terms) -> bool {
        let possible = self.prepare(query.kernel_params, rows.clone(), at);
        if possible {
            let depth = if query.want == Want::Value { Depth::Position } else { Depth::Second };
            self.derive(at, rows, None, depth, out);
        }
        possible
    }
}

/// A row's weighted derivatives in the three linear predictors, laid out as in `Terms`.
pub struct RowDerivatives<S: Simd> {
    pub first: [V<S>; PREDICTORS],
    pub second: [V<S>; PAIRS],
    pub third: [V<S>; PREDICTORS],
}

impl<S: Simd> RowDerivatives<S> {
    /// The chain rule through `z = position / sigma` and `w = width / sigma`.
    #[inline(always)]
    pub fn new(
        prob: &IntervalProbability<S>,
        z: V<S>,
        w: V<S>,
        inverse_sigma: V<S>,
        weight: V<S>,
    ) -> Self {
        let w = w.simd_lt(OPEN).select(w, splat(z.simd, 0.0));
        let once = weight * inverse_sigma;
        let twice = once * inverse_sigma;
        let along_z = z.mul_add(prob.zz, w.mul_add(prob.zw, prob.z));
        let along_w = z.mul_add(prob.zw, w.mul_add(prob.ww, prob.w));
        Self {
            first: [once * prob.z, once * prob.w, -weight * z.mul_add(prob.z, w * prob.w)],
            second: [
                twice * prob.zz,
                twice * prob.zw,
                twice * prob.ww,
                -once * along_z,
                -once * along_w,
                weight * z.mul_add(along_z, w * along_w),
            ],
            third: [
                twice * inverse_sigma * prob.zzz,
                twice * inverse_sigma * prob.zzw,
                -twice * z.mul_add(prob.zzz, w.mul_add(prob.zzw, prob.zz * 2.0)),
            ],
        }
    }
}

#[inline(always)]
fn derive<S: Simd, L: Link, const DEPTH: usize>(
    simd: S,
    link: L,
    at: &Prepared,
    rows: Range<usize>,
    shift: Option<&[f64]>,
    out: &mut Terms,
) {
    let count = rows.len();
    let predictors = if DEPTH == 1 { 1 } else { PREDICTORS };
    let pairs = if DEPTH == 1 { 1 } else { PAIRS };
    let thirds = if DEPTH == 3 { PREDICTORS } else { 0 };
    // Whole vectors are written, and the lanes past the last row are then cut off.
    out.truncate(0);
    for (i, row) in rows.step_by(LANES).enumerate().map(|(i, row)| (i * LANES, row)) {
        at.ahead.fetch(row);
        let inverse_sigma = whole(simd, &at.inverse_sigma, row);
        let weight = whole(simd, &at.weight, row);
        let mut z = whole(simd, &at.z, row);
        let span = at.span(simd, row);
        if let Some(shift) = shift {
            z = load(simd, &shift[i..]).mul_add(inverse_sigma, z);
        }
        let prob = link.interval(z, &span);
        let derivatives = RowDerivatives::new(&prob, z, span.w, inverse_sigma, weight);
        if DEPTH < 3 {
            out.value.extend_from_slice((prob.ln() * weight).as_array());
        }
        for k in 0..predictors {
            out.first[k].extend_from_slice(derivatives.first[k].as_array());
        }
        for k in 0..pairs {
            out.second[k].extend_from_slice(derivatives.second[k].as_array());
        }
        for k in 0..thirds {
            out.third[k].extend_from_slice(derivatives.third[k].as_array());
        }
    }
    out.truncate(count);
}

/// One row of interval data as (anchor, width, side). The anchor is the bound nearer to `centre`,
/// and is measured from it.
#[inline]
pub fn anchor_interval(lower: f64, upper: f64, centre: f64) -> (f64, f64, i8) {
    let below = lower - centre;
    let above = upper - centre;
    let down = above.abs() < below.abs();
    let point = lower == upper;
    let width = if point { 1.0 } else { upper - lower };
    let anchor = if down { above } else { below };
    let side = if point {
        0
    } else if down {
        -1
    } else {
        1
    };
    (anchor, width, side)
}
