//! The one row model of ordered, interval, censored and point data:
//!
//! ```text
//! F((upper - eta) / sigma) - F((lower - eta) / sigma)        a density where lower = upper
//! ```
//!
//! Its channels are the position (one bound less eta), the width, and ln sigma.

use crate::design::{Design, Parts, Shared, view};
use crate::independent::{RowModel, Terms};
use crate::lanes::{LANES, V, decay, exp_in_range, level, load, splat, store};
use crate::likelihood::{Query, Want};
use crate::link::{AnyLink, Jet, Link, OPEN, Span};
use crate::{Result, require, with_link};
use fearless_simd::{dispatch, prelude::*};
use std::ops::Range;
use std::sync::Arc;

pub const POSITION: usize = 0;
pub const WIDTH: usize = 1;
pub const SCALE: usize = 2;
pub const CHANNELS: usize = 3;

pub struct Bounded {
    pub link: AnyLink,
    pub parts: Parts,
    offsets: [Option<Shared<f64>>; CHANNELS],
    /// As `Span::side`. Point data have a width of one.
    sides: Shared<i8>,
    /// Powers of the rows' probabilities.
    weights: Option<Shared<f64>>,
}

/// A range of rows at given parameters and no random effects, in standard units.
#[derive(Default)]
pub struct Prepared {
    pub rows: Range<usize>,
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    pub side: Vec<f64>,
    pub left: Vec<f64>,
    pub gone: Vec<f64>,
    /// 1 / sigma.
    pub precision: Vec<f64>,
    pub weight: Vec<f64>,
    pub scaled: bool,
    pub weighted: bool,
}

/// How many derivatives `Bounded::derive` fills.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// The value, and the first and second derivative in the position alone.
    Position,
    Second,
    Third,
}

impl Bounded {
    pub fn new(
        link: AnyLink,
        designs: Vec<(usize, Arc<Design>)>,
        offsets: [Option<Shared<f64>>; CHANNELS],
        sides: Shared<i8>,
        weights: Option<Shared<f64>>,
    ) -> Result<Self> {
        let rows = view(&sides).len();
        let whole = |column: &Shared<f64>| view(column).len() == rows;
        require(
            offsets.iter().flatten().chain(&weights).all(whole),
            "A column has the wrong length.",
        )?;
        require(designs.iter().all(|(channel, _)| *channel < CHANNELS), "No such channel.")?;
        let points = matches!(link, AnyLink::Normal(_));
        let known = |all, &side: &i8| all & ((side == 1) | (side == -1) | (points & (side == 0)));
        require(view(&sides).iter().fold(true, known), "A side is out of range.")?;
        Ok(Self { link, parts: Parts::new(rows, designs)?, offsets, sides, weights })
    }

    /// Fill `out`, or return false if a width is not positive or a value is absurdly large.
    pub fn prepare(&self, theta: &[f64], rows: Range<usize>, out: &mut Prepared) -> bool {
        let count = rows.len();
        out.rows = rows.clone();
        out.scaled = self.parts.uses(SCALE) || self.offsets[SCALE].is_some();
        out.weighted = self.weights.is_some();
        let fill = |values: &mut Vec<f64>, from: &Option<Shared<f64>>, default: f64| {
            values.clear();
            match from {
                Some(column) => values.extend_from_slice(&view(column)[rows.clone()]),
                None => values.resize(count, default),
            }
        };
        for (channel, values) in
            [&mut out.z, &mut out.w, &mut out.precision].into_iter().enumerate()
        {
            fill(values, &self.offsets[channel], f64::from(channel == SCALE && !out.scaled));
            self.parts.apply(channel, theta, rows.clone(), values);
        }
        fill(&mut out.weight, &self.weights, 1.0);
        out.left.resize(count, 0.0);
        out.gone.resize(count, 0.0);
        out.side.resize(count, 0.0);
        let decays = with_link!(self.link, link => link.decays());
        dispatch!(level(), simd => {
            out.side.iter_mut().zip(&view(&self.sides)[rows]).for_each(|(to, &x)| *to = x.into());
            standardize(simd, out, decays)
        })
    }

    /// The terms of `rows`, which lie within the prepared ones, with `shift` added to each position.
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

impl RowModel for Bounded {
    type Scratch = Prepared;

    fn rows(&self) -> usize {
        view(&self.sides).len()
    }

    fn channels(&self) -> usize {
        CHANNELS
    }

    fn parts(&self) -> &Parts {
        &self.parts
    }

    fn terms(&self, query: &Query, rows: Range<usize>, at: &mut Prepared, out: &mut Terms) -> bool {
        let possible = self.prepare(query.theta, rows.clone(), at);
        if possible {
            let depth = if query.want == Want::Value { Depth::Position } else { Depth::Second };
            self.derive(at, rows, None, depth, out);
        }
        possible
    }
}

#[inline(always)]
fn standardize<S: Simd>(simd: S, out: &mut Prepared, decays: bool) -> bool {
    let mut possible = true;
    for i in (0..out.z.len()).step_by(LANES) {
        let mut w = load(simd, &out.w[i..]);
        if out.scaled {
            let ln_sigma = load(simd, &out.precision[i..]);
            possible &= ln_sigma.abs().simd_lt(150.0).all_true();
            let precision = exp_in_range(-ln_sigma);
            store(precision, &mut out.precision[i..]);
            store(load(simd, &out.z[i..]) * precision, &mut out.z[i..]);
            w *= precision;
        }
        store(w.min(OPEN), &mut out.w[i..]);
        if decays {
            let (left, gone) = decay(w);
            store(left, &mut out.left[i..]);
            store(gone, &mut out.gone[i..]);
        }
    }
    let sound = |all, (z, w): (&f64, &f64)| all & (z.abs() < 1e50) & (*w > 1e-100);
    out.z.iter().zip(&out.w).fold(possible, sound)
}

/// A row's weighted derivatives in the three channels, laid out as in `Terms`.
pub struct Slopes<S: Simd> {
    pub first: [V<S>; CHANNELS],
    pub second: [V<S>; 6],
    pub third: [V<S>; CHANNELS],
}

impl<S: Simd> Slopes<S> {
    /// The chain rule through `z = position / sigma` and `w = width / sigma`.
    #[inline(always)]
    pub fn new(jet: &Jet<S>, z: V<S>, w: V<S>, precision: V<S>, weight: V<S>) -> Self {
        let w = w.simd_lt(OPEN).select(w, splat(z.simd, 0.0));
        let once = weight * precision;
        let twice = once * precision;
        let along_z = z.mul_add(jet.zz, w.mul_add(jet.zw, jet.z));
        let along_w = z.mul_add(jet.zw, w.mul_add(jet.ww, jet.w));
        Self {
            first: [once * jet.z, once * jet.w, -weight * z.mul_add(jet.z, w * jet.w)],
            second: [
                twice * jet.zz,
                twice * jet.zw,
                twice * jet.ww,
                -once * along_z,
                -once * along_w,
                weight * z.mul_add(along_z, w * along_w),
            ],
            third: [
                twice * precision * jet.zzz,
                twice * precision * jet.zzw,
                -twice * z.mul_add(jet.zzz, w.mul_add(jet.zzw, jet.zz * 2.0)),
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
    let (channels, pairs) = if DEPTH == 1 { (1, 1) } else { (CHANNELS, 6) };
    let thirds = if DEPTH == 3 { CHANNELS } else { 0 };
    let filled = out.first[..channels].iter_mut().chain(&mut out.second[..pairs]);
    filled
        .chain(&mut out.third[..thirds])
        .chain([&mut out.value])
        .for_each(|x| x.resize(count, 0.0));
    for (i, row) in rows.step_by(LANES).enumerate().map(|(i, row)| (i * LANES, row)) {
        let (precision, weight) = (load(simd, &at.precision[row..]), load(simd, &at.weight[row..]));
        let mut z = load(simd, &at.z[row..]);
        if let Some(shift) = shift {
            z = load(simd, &shift[i..]).mul_add(precision, z);
        }
        let span = Span {
            side: load(simd, &at.side[row..]),
            w: load(simd, &at.w[row..]),
            decay: (load(simd, &at.left[row..]), load(simd, &at.gone[row..])),
        };
        let jet = link.interval(z, &span);
        let slopes = Slopes::new(&jet, z, span.w, precision, weight);
        store(jet.ln() * weight, &mut out.value[i..]);
        for k in 0..channels {
            store(slopes.first[k], &mut out.first[k][i..]);
        }
        for k in 0..pairs {
            store(slopes.second[k], &mut out.second[k][i..]);
        }
        for k in 0..thirds {
            store(slopes.third[k], &mut out.third[k][i..]);
        }
    }
}

/// One row of interval data as (anchor, width, side). The anchor is the bound nearer to `centre`,
/// and is measured from it.
#[inline]
pub fn anchor_interval(lower: f64, upper: f64, centre: f64) -> (f64, f64, i8) {
    let (below, above) = (lower - centre, upper - centre);
    let (down, point) = (above.abs() < below.abs(), lower == upper);
    let width = if point { 1.0 } else { upper - lower };
    (if down { above } else { below }, width, i8::from(!point) - 2 * i8::from(down))
}
