//! Ordered outcomes: G(cut - mean) at each cutpoint, and its differences.
//!
//! G is the distribution of the random effect plus the error. Each value is held as its smaller
//! tail, negated if that is the upper one, so that differences keep their digits on both sides.

use super::mixture::{self, MOST_TABULATED};
use super::{FIRST_CUT, LN_SCALE, MEAN, MOST_LN_SCALE, Shape, Tables, VARIANCE};
use crate::buffer::{Buffer, Pack, vectors};
use fearless_simd::{dispatch, i64x8, prelude::*};
use mixedord_core::lanes::{self, V, exp, limit, splat, store};
use mixedord_core::link::{AnyLink, Link, Shortcut};
use mixedord_core::with_link;

/// Limits that keep the effect's relative variance and a standardized cutpoint finite. No
/// probability changes beyond them.
const MOST_VARIANCE_RATIO: f64 = 1e300;
const FARTHEST: f64 = 1e9;

// Lines of the scratch buffer: the reciprocal of the scale, the effect's standard deviation in
// units of the scale, the signed tails where G is zero and one, and three lines for each cutpoint.
const OVER_SCALE: usize = 0;
const SPREAD: usize = 1;
const ZERO: usize = 2;
pub(super) const ONE: usize = 3;

/// The lines of the signed tail, G' and G'', in units of the scale.
#[inline(always)]
pub(super) fn lines(cut: usize) -> [usize; 3] {
    [4 + 3 * cut, 5 + 3 * cut, 6 + 3 * cut]
}

/// Fill each category's probability, and its derivatives if they are wanted.
pub fn evaluate(link: AnyLink, cumulative: bool, shape: &Shape, tables: &mut Tables, rows: usize) {
    let level = lanes::level();
    let cuts = shape.statistics - 1;
    let curve = tables.curve.take();
    match &curve {
        Some(curve) => curve.evaluate(shape, tables, rows),
        None => signed_tails(link, shape, tables, rows),
    }
    tables.curve = curve;
    if !tables.deferred {
        for statistic in 0..shape.statistics {
            let to = tables.values.packs_mut(statistic, rows).as_flattened_mut();
            write(cumulative, shape, statistic, &tables.scratch, to);
        }
    }
    if tables.has_derivatives {
        dispatch!(level, simd => derivatives(simd, cumulative, cuts, tables, rows));
    }
}

/// G at every cutpoint, and G' and G'' if derivatives are wanted.
pub(super) fn signed_tails(link: AnyLink, shape: &Shape, tables: &mut Tables, rows: usize) {
    let level = lanes::level();
    let cuts = shape.statistics - 1;
    let shortcut = link.properties().shortcut;
    let closed_form = shortcut == Shortcut::Normal;
    dispatch!(level, simd => standardize(simd, shape, closed_form, tables, rows));
    with_link!(link, link => {
        dispatch!(level, simd => errors_alone(simd, link, cuts, tables, rows))
    });
    if shape.mixed && !closed_form {
        if shortcut == Shortcut::Logistic {
            dispatch!(level, simd => logistic_mixture(simd, cuts, tables, rows));
        }
        any_mixture(link, cuts, tables, rows);
    }
}

#[inline(always)]
fn standardize<S: Simd>(
    simd: S,
    shape: &Shape,
    closed_form: bool,
    tables: &mut Tables,
    rows: usize,
) {
    let Tables { predictors, scratch, .. } = tables;
    for at in vectors(rows) {
        let mut over = splat(simd, 1.0);
        if shape.scaled {
            over = exp(limit(-predictors.get(simd, LN_SCALE, at), -MOST_LN_SCALE, MOST_LN_SCALE));
        }
        if shape.mixed {
            let ratio =
                limit(predictors.get(simd, VARIANCE, at) * over * over, 0.0, MOST_VARIANCE_RATIO);
            if closed_form {
                over /= (ratio + 1.0).sqrt();
            } else {
                scratch.set(SPREAD, at, ratio.sqrt());
            }
        }
        scratch.set(OVER_SCALE, at, over);
    }
}

#[inline(always)]
fn standard<S: Simd>(simd: S, tables: &Tables, cut: usize, at: usize) -> V<S> {
    let gap =
        tables.predictors.get(simd, FIRST_CUT + cut, at) - tables.predictors.get(simd, MEAN, at);
    gap * tables.scratch.get(simd, OVER_SCALE, at)
}

#[inline(always)]
fn errors_alone<S: Simd, L: Link>(simd: S, link: L, cuts: usize, tables: &mut Tables, rows: usize) {
    for cut in 0..cuts {
        let [tail, first, second] = lines(cut);
        for at in vectors(rows) {
            let z = limit(standard(simd, tables, cut, at), -FARTHEST, FARTHEST);
            let (below, above) = link.tails(z);
            tables.scratch.set(tail, at, z.simd_lt(0.0).select(below, -above));
            if tables.has_derivatives {
                let (density, ratio) = link.density(z);
                tables.scratch.set(first, at, density);
                tables.scratch.set(second, at, density * ratio);
            }
        }
    }
}

/// Replace the rows whose spread the logistic rule covers.
#[inline(always)]
fn logistic_mixture<S: Simd>(simd: S, cuts: usize, tables: &mut Tables, rows: usize) {
    for at in vectors(rows) {
        let spread = tables.scratch.get(simd, SPREAD, at);
        let inside = V::from_fn(simd, |lane| lane as f64).simd_lt((rows - at) as f64);
        let covered = spread.simd_gt(0.0) & spread.simd_le(MOST_TABULATED) & inside;
        if !covered.any_true() {
            continue;
        }
        // The other lanes borrow a spread, so that one random intercept needs one rule.
        let widest =
            covered.select(spread, splat(simd, 0.0)).to_array().into_iter().fold(0.0, f64::max);
        tables.rule.prepare(covered.select(spread, splat(simd, widest)));
        for cut in 0..cuts {
            let found =
                tables.rule.integrate(standard(simd, tables, cut, at), tables.has_derivatives);
            for (line, value) in lines(cut).into_iter().zip(found) {
                let kept = tables.scratch.get(simd, line, at);
                tables.scratch.set(line, at, covered.select(value, kept));
            }
        }
    }
}

/// Replace the remaining rows that have a random effect, one by one.
fn any_mixture(link: AnyLink, cuts: usize, tables: &mut Tables, rows: usize) {
    let covered =
        if link.properties().shortcut == Shortcut::Logistic { MOST_TABULATED } else { 0.0 };
    for row in 0..rows {
        let spread = tables.scratch.line(SPREAD)[row];
        // A NaN spread is left as it is, too.
        let remains = spread > covered;
        if !remains {
            continue;
        }
        for cut in 0..cuts {
            let gap =
                tables.predictors.line(FIRST_CUT + cut)[row] - tables.predictors.line(MEAN)[row];
            let found =
                mixture::integrate(link, gap * tables.scratch.line(OVER_SCALE)[row], spread);
            for (line, value) in lines(cut).into_iter().zip(found) {
                tables.scratch.line_mut(line)[row] = value;
            }
        }
    }
}

/// One statistic, from the signed tails.
pub fn write(cumulative: bool, shape: &Shape, statistic: usize, scratch: &Buffer, to: &mut [f64]) {
    let below = if cumulative || statistic == 0 { ZERO } else { lines(statistic - 1)[0] };
    let above = if statistic + 1 == shape.statistics { ONE } else { lines(statistic)[0] };
    let [low, high] = [below, above].map(|line| scratch.packs(line, to.len()));
    let (whole, rest) = to.as_chunks_mut();
    dispatch!(lanes::level(), simd => {
        for ((to, low), high) in whole.iter_mut().zip(low).zip(high) {
            difference(simd, low, high).store_array(to);
        }
        if !rest.is_empty() {
            store(difference(simd, &low[whole.len()], &high[whole.len()]), rest);
        }
    })
}

/// G is the signed tail, plus one where the sign is negative. Along the cutpoints the sign changes
/// once, where they pass the mean.
#[inline(always)]
fn difference<S: Simd>(simd: S, low: &Pack, high: &Pack) -> V<S> {
    let low = V::load_array_ref(simd, low);
    let high = V::load_array_ref(simd, high);
    let passed: i64x8<S> = (high.to_bits() & !low.to_bits()).bitcast();
    (passed.simd_lt(0).select(splat(simd, 1.0), splat(simd, 0.0)) + (high - low)).max(0.0)
}

/// By the heat equation, dG/dvariance is half of G''. G depends only on the ratios of the gap,
/// the scale and the effect's deviation, which gives the derivative in the log scale.
#[inline(always)]
fn derivatives<S: Simd>(simd: S, cumulative: bool, cuts: usize, tables: &mut Tables, rows: usize) {
    const EACH: usize = FIRST_CUT + 2;
    let Tables { predictors, scratch, derivatives, .. } = tables;
    let zero = splat(simd, 0.0);
    for at in vectors(rows) {
        let over = scratch.get(simd, OVER_SCALE, at);
        let variance = predictors.get(simd, VARIANCE, at);
        let mut before = [zero; FIRST_CUT];
        for cut in 0..=cuts {
            let mut here = [zero; FIRST_CUT];
            if cut < cuts {
                let gap =
                    predictors.get(simd, FIRST_CUT + cut, at) - predictors.get(simd, MEAN, at);
                let first = scratch.get(simd, lines(cut)[1], at) * over;
                let second = scratch.get(simd, lines(cut)[2], at) * over * over;
                here[MEAN] = -first;
                here[LN_SCALE] = -gap.mul_add(first, variance * second);
                here[VARIANCE] = second * 0.5;
            }
            for predictor in 0..FIRST_CUT {
                derivatives.set(cut * EACH + predictor, at, here[predictor] - before[predictor]);
            }
            derivatives.set(cut * EACH + FIRST_CUT, at, before[MEAN]);
            derivatives.set(cut * EACH + FIRST_CUT + 1, at, -here[MEAN]);
            if !cumulative {
                before = here;
            }
        }
    }
}
