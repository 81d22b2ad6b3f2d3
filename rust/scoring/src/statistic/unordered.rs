//! The probability that each outcome has the highest utility.
//!
//! Under the probit, Pr(k) is the integral of phi(t - eta_k) times Phi(t - eta_j) for all other j,
//! over the winning utility t. One trapezoid grid serves every outcome.
//!
//! Random effects add a normal vector to the utilities, which is integrated out row by row. The
//! derivative in an entry of its covariance is half the mean second derivative.

use super::effects_rule::EffectsRule;
use super::{Shape, Tables};
use crate::buffer::vectors;
use fearless_simd::{dispatch, prelude::*};
use mixedord_core::lanes::{self, LANES, V, exp, limit, splat};
use mixedord_core::likelihood::pair;
use mixedord_core::link::{Link, Normal};

/// An outcome this far behind the best has a probability below the smallest float.
const HOPELESS: f64 = 56.0;
/// The grid runs from this far above the best utility...
const ABOVE: f64 = 7.3;
/// ...to this far below the midpoint of the best and the worst, where the worst one's mass lies.
const BELOW: f64 = 5.2;
/// The trapezoid rule's step, in standard deviations of a normal peak, for an error near 1e-12.
const UNIT_STEP: f64 = 0.85;
/// A marginal probability whose estimated error is above this is reported as inaccurate.
const TOLERATED_ERROR: f64 = 2e-4;
/// How much `Tables::nudged` adds to an entry of the covariance.
pub const NUDGE: f64 = 1e-6;
/// Of the second differences in the utilities that stand for that change.
const SPACING: f64 = 0.002;

/// The distribution of each utility's own error.
#[derive(Clone, Copy, PartialEq)]
pub enum UtilityError {
    Gumbel,
    Normal,
}

/// Sums of the probabilities and of their derivatives in the utilities. Those are symmetric in the
/// outcome and the utilities, and sum to zero over any one of them.
struct Sums<S: Simd> {
    error: UtilityError,
    /// How many derivatives are kept.
    order: usize,
    utilities: Vec<V<S>>,
    /// At one point, each outcome's factor in the probabilities, and in their second derivatives.
    ratios: Vec<V<S>>,
    second_factors: Vec<V<S>>,
    values: Vec<V<S>>,
    /// By `pair`.
    first: Vec<V<S>>,
    /// By outcome and `pair`. Of three different indices, only the descending order is filled.
    second: Vec<V<S>>,
}

impl<S: Simd> Sums<S> {
    #[inline(always)]
    fn new(simd: S, error: UtilityError, outcomes: usize, order: usize) -> Self {
        let each = vec![splat(simd, 0.0); outcomes];
        let pairs = vec![splat(simd, 0.0); if order > 0 { pair(outcomes, 0) } else { 0 }];
        Self {
            error,
            order,
            utilities: each.clone(),
            ratios: each.clone(),
            second_factors: each.clone(),
            values: each,
            second: pairs.repeat(if order > 1 { outcomes } else { 0 }),
            first: pairs,
        }
    }

    #[inline(always)]
    fn clear(&mut self, simd: S) {
        for sums in [&mut self.values, &mut self.first, &mut self.second] {
            sums.fill(splat(simd, 0.0));
        }
    }

    /// Add `weight` times the probabilities at `utilities`, which are overwritten.
    #[inline(always)]
    fn add(&mut self, weight: V<S>) {
        let simd = weight.simd;
        let zero = splat(simd, 0.0);
        let outcomes = self.values.len();
        let mut best = self.utilities[0];
        for &utility in &self.utilities[1..] {
            best = best.max(utility);
        }
        if self.error == UtilityError::Gumbel {
            let mut total = zero;
            for (ratio, &utility) in self.ratios.iter_mut().zip(&self.utilities) {
                *ratio = exp(utility - best);
                total += *ratio;
            }
            let over = 1.0 / total;
            for (ratio, second) in self.ratios.iter_mut().zip(&mut self.second_factors) {
                *ratio *= over;
                *second = ratio.mul_add(2.0, -1.0);
            }
            return self.add_point(weight, 2.0);
        }
        // The integrand's curvature is at most the number of outcomes.
        let h = UNIT_STEP / (outcomes as f64).sqrt();
        let mut worst = zero;
        for behind in &mut self.utilities {
            *behind = limit(best - *behind, 0.0, HOPELESS);
            worst = behind.simd_gt(worst).select(*behind, worst);
        }
        let end = worst * -0.5 - (BELOW + h);
        for node in 0.. {
            let t = ABOVE - f64::from(node) * h;
            let inside = end.simd_lt(t);
            if !inside.any_true() {
                break;
            }
            let mut all = inside.select(weight * h, zero);
            for k in 0..outcomes {
                let z = self.utilities[k] + t;
                let below = Normal.tails(z).0;
                self.ratios[k] = Normal.density(z).0 / below;
                self.second_factors[k] = -z;
                all *= below;
            }
            self.add_point(all, 1.0);
        }
    }

    /// Pr(k) gains `all` times its ratio. A derivative in another utility brings in minus that
    /// one's ratio, and two in different ones the factor `distinct` too.
    #[inline(always)]
    fn add_point(&mut self, all: V<S>, distinct: f64) {
        let pairs = self.first.len();
        for k in 0..self.values.len() {
            let term = all * self.ratios[k];
            self.values[k] += term;
            for j in 0..if self.order > 0 { k } else { 0 } {
                self.first[pair(k, j)] = (-term).mul_add(self.ratios[j], self.first[pair(k, j)]);
                if self.order > 1 {
                    let both = term * self.ratios[j];
                    self.second[k * pairs + pair(j, j)] += both * self.second_factors[j];
                    self.second[j * pairs + pair(k, k)] += both * self.second_factors[k];
                    for i in 0..j {
                        self.second[k * pairs + pair(j, i)] += both * self.ratios[i] * distinct;
                    }
                }
            }
        }
    }

    /// Of Pr(k), in utility j.
    #[inline(always)]
    fn first(&self, k: usize, j: usize) -> V<S> {
        if k != j {
            return self.first[pair(k, j)];
        }
        let mut sum = splat(self.values[0].simd, 0.0);
        for other in (0..self.values.len()).filter(|&other| other != k) {
            sum -= self.first[pair(k, other)];
        }
        sum
    }

    /// Of Pr(k), in utilities a and b, summed over the lanes.
    #[inline(always)]
    fn second(&self, k: usize, a: usize, b: usize) -> f64 {
        let pairs = self.first.len();
        let mut indices = [k, a, b];
        indices.sort_unstable();
        let [low, middle, high] = indices;
        if low < middle {
            let (once, rest) = if middle == high { (low, high) } else { (high, low) };
            return self.second[once * pairs + pair(middle, rest)].reduce_sum();
        }
        let mut sum = 0.0;
        for other in (0..self.values.len()).filter(|&other| other != low) {
            let entry = self.second[other * pairs + pair(low, low)].reduce_sum();
            if other == high {
                return entry;
            }
            sum -= entry;
        }
        sum
    }
}

/// Fill each outcome's probability, and its derivatives if they are wanted.
pub fn evaluate(error: UtilityError, shape: &Shape, tables: &mut Tables, rows: usize) {
    if shape.mixed {
        dispatch!(lanes::level(), simd => marginal(simd, error, shape, tables, rows));
    } else {
        dispatch!(lanes::level(), simd => conditional(simd, error, shape.statistics, tables, rows));
    }
}

/// The lanes are rows.
#[inline(always)]
fn conditional<S: Simd>(
    simd: S,
    error: UtilityError,
    outcomes: usize,
    tables: &mut Tables,
    rows: usize,
) {
    let mut sums = Sums::new(simd, error, outcomes, usize::from(tables.has_derivatives));
    for at in vectors(rows) {
        sums.clear(simd);
        for k in 0..outcomes {
            sums.utilities[k] = tables.predictors.get(simd, k, at);
        }
        sums.add(splat(simd, 1.0));
        for k in 0..outcomes {
            tables.values.set(k, at, limit(sums.values[k], 0.0, 1.0));
            for j in 0..if tables.has_derivatives { outcomes } else { 0 } {
                tables.derivatives.set(k * outcomes + j, at, sums.first(k, j));
            }
        }
    }
}

/// The lanes are nodes. The effects' covariance follows the utilities, by `pair`.
#[inline(always)]
fn marginal<S: Simd>(
    simd: S,
    error: UtilityError,
    shape: &Shape,
    tables: &mut Tables,
    rows: usize,
) {
    let outcomes = shape.statistics;
    let mut sums = Sums::new(simd, error, outcomes, 2 * usize::from(tables.has_derivatives));
    let mut predictors = vec![0.0; shape.derivatives];
    // Rows of known groups lie among those of new ones, and should not displace their rule.
    let mut no_effects = EffectsRule::default();
    let stencil = stencil(outcomes, tables.nudged);
    tables.inaccuracy = 0.0;
    for row in 0..rows {
        for (line, value) in predictors.iter_mut().enumerate() {
            *value = tables.predictors.line(line)[row];
        }
        // A row without a result is marked elsewhere.
        if !predictors.iter().all(|value| value.is_finite()) {
            predictors.fill(0.0);
        }
        let (utilities, covariance) = predictors.split_at(outcomes);
        let has_effects = covariance.iter().any(|&entry| entry != 0.0);
        let rule = if has_effects { &mut tables.effects_rule } else { &mut no_effects };
        rule.suit(error, outcomes, covariance);
        let inverse_sigma = rule.inverse_sigma;
        sums.clear(simd);
        for (shifts, share) in &stencil {
            for nodes in rule.nodes.chunks_exact(1 + outcomes) {
                for k in 0..outcomes {
                    let effect = V::load_array_ref(simd, &nodes[1 + k]);
                    sums.utilities[k] = (effect + (utilities[k] + shifts[k])) * inverse_sigma;
                }
                sums.add(V::load_array_ref(simd, &nodes[0]) * *share);
            }
        }
        for parts in if rule.is_random { &sums.values[..] } else { &[] } {
            let error = estimated_error(parts.as_array());
            if error > TOLERATED_ERROR {
                tables.inaccuracy = tables.inaccuracy.max(error);
            }
        }
        for k in 0..outcomes {
            tables.values.line_mut(k)[row] = sums.values[k].reduce_sum().clamp(0.0, 1.0);
            let line = k * shape.derivatives;
            for a in 0..if tables.has_derivatives { outcomes } else { 0 } {
                tables.derivatives.line_mut(line + a)[row] =
                    sums.first(k, a).reduce_sum() * inverse_sigma;
                for b in 0..=a {
                    // An entry off the diagonal stands in the matrix twice.
                    let share = if a == b { 0.5 } else { 1.0 };
                    tables.derivatives.line_mut(line + outcomes + pair(a, b))[row] =
                        share * sums.second(k, a, b) * inverse_sigma * inverse_sigma;
                }
            }
        }
    }
}

/// Twice the standard error of a sum of independent parts. A scrambled sequence's parts offset each
/// other a little, so this errs on the high side.
fn estimated_error(parts: &[f64; LANES]) -> f64 {
    let count = LANES as f64;
    let mean = parts.iter().sum::<f64>() / count;
    let squares: f64 = parts.iter().map(|part| (part - mean).powi(2)).sum();
    2.0 * (squares * count / (count - 1.0)).sqrt()
}

/// Shifts of the utilities, each with its weight, that have the effect of adding `NUDGE` to the
/// `nudged` linear predictor, which is an entry of the covariance. To change the entry itself would
/// change the rule, whose error would then swamp so small a difference.
fn stencil(outcomes: usize, nudged: Option<usize>) -> Vec<(Vec<f64>, f64)> {
    let mut entries = (0..outcomes).flat_map(|a| (0..=a).map(move |b| (a, b)));
    let none = vec![0.0; outcomes];
    let Some((a, b)) = nudged.and_then(|predictor| entries.nth(predictor - outcomes)) else {
        return vec![(none, 1.0)];
    };
    let shifted = |along_a: f64, along_b: f64| {
        let mut shifts = none.clone();
        shifts[a] += along_a * SPACING;
        shifts[b] += along_b * SPACING;
        shifts
    };
    let weight = NUDGE / (4.0 * SPACING * SPACING);
    if a == b {
        let side = 0.5 * weight;
        let centre = (shifted(0.0, 0.0), 1.0 - weight);
        return vec![centre, (shifted(1.0, 1.0), side), (shifted(-1.0, -1.0), side)];
    }
    let corners = [(1.0, 1.0), (-1.0, -1.0), (1.0, -1.0), (-1.0, 1.0)];
    let corners = corners.map(|(x, y)| (shifted(x, y), x * y * weight));
    [(shifted(0.0, 0.0), 1.0)].into_iter().chain(corners).collect()
}
