//! A rule for the normal vector that random effects add to a row's utilities.
//!
//! Only differences between utilities matter, so the vector is centred, and the rule is a product
//! along the principal axes of what is left. It therefore does not depend on the base outcome. Each
//! axis has the points that its own spread needs, and nodes of negligible weight are left out.
//! Where that would take too many nodes, they are quasi-random instead.

use super::quasi_random::{self, MOST_POINTS};
use super::unordered::UtilityError;
use crate::buffer::Pack;
use mixedord_core::lanes::LANES;
use mixedord_core::likelihood::pair;
use mixedord_core::quadrature::Rule;
use std::f64::consts::PI;
use std::sync::OnceLock;

/// Minus the logarithms of the errors to aim at. The first whose nodes are affordable is taken.
const ACCURACIES: [f64; 4] = [23.0, 19.0, 15.0, 12.0];
/// The affordable nodes. A probit's node is itself an integral.
const MOST_LOGIT_NODES: usize = 1 << 14;
const MOST_PROBIT_NODES: usize = 1 << 12;
/// Quasi-random nodes for each unit of variance on the widest axis, for an error near 1e-4.
const NODES_PER_VARIANCE: f64 = 10_000.0;
const FEWEST_RANDOM_NODES: usize = 1 << 12;
const MOST_RANDOM_PROBIT_NODES: usize = 1 << 14;
/// Beyond this many points, the trapezoid rule is as good as Gauss and Hermite's.
const MOST_HERMITE_POINTS: usize = 24;
/// An axis with less than this share of the largest variance, or of one, is rounding.
const NEGLIGIBLE: f64 = 1e-14;
/// Jacobi's method converges quadratically, and takes fewer than ten.
const MOST_SWEEPS: usize = 30;

/// The rule for the last covariance that was asked about. Most rows share theirs.
#[derive(Default)]
pub struct EffectsRule {
    covariance: Vec<f64>,
    /// For each vector of nodes, its weights and then its effect on each utility.
    pub nodes: Vec<Pack>,
    /// One over the errors' standard deviation, once they have taken in what they can.
    pub inverse_sigma: f64,
    /// Whether each lane is a quasi-random rule of its own.
    pub is_random: bool,
    count: usize,
}

/// A principal axis, as a unit vector over the utilities.
struct Axis {
    variance: f64,
    direction: Vec<f64>,
}

/// A node on one axis. Its `rarity` is half its squared distance, in standard deviations.
struct Point {
    distance: f64,
    weight: f64,
    rarity: f64,
}

impl EffectsRule {
    /// Become the rule for this covariance, which is finite and laid out by `pair`.
    pub fn suit(&mut self, error: UtilityError, outcomes: usize, covariance: &[f64]) {
        if self.covariance == covariance {
            return;
        }
        covariance.clone_into(&mut self.covariance);
        let mut axes = principal_axes(outcomes, covariance);
        let least = NEGLIGIBLE * axes[0].variance.max(1.0);
        // Normal effects that are equal on every axis only widen normal errors.
        let is_normal = error == UtilityError::Normal;
        let common = if is_normal { axes[outcomes - 2].variance.max(0.0) } else { 0.0 };
        self.inverse_sigma = (1.0 + common).sqrt().recip();
        axes.iter_mut().for_each(|axis| axis.variance -= common);
        axes.retain(|axis| axis.variance > least);
        let most = if is_normal { MOST_PROBIT_NODES } else { MOST_LOGIT_NODES };
        let mut effects = vec![0.0; outcomes * (1 + axes.len())];
        self.is_random = !ACCURACIES.iter().any(|&accuracy| {
            let points = |axis| points(error, axis, self.inverse_sigma, accuracy, most);
            let Some(rules) = axes.iter().map(points).collect::<Option<Vec<_>>>() else {
                return false;
            };
            self.clear();
            // The more dimensions, the more of the mass lies far out.
            let rarest = accuracy + axes.len() as f64;
            self.add_product(&axes, &rules, (1.0, rarest), &mut effects, most)
        });
        if self.is_random {
            let most = if is_normal { MOST_RANDOM_PROBIT_NODES } else { MOST_POINTS };
            let wanted = NODES_PER_VARIANCE * axes[0].variance * self.inverse_sigma.powi(2);
            let count = (wanted as usize).clamp(FEWEST_RANDOM_NODES, most).next_power_of_two();
            self.spread_evenly(&axes, outcomes, count);
        }
        let total: f64 = self.nodes.iter().step_by(1 + outcomes).flatten().sum();
        self.nodes.iter_mut().step_by(1 + outcomes).flatten().for_each(|weight| *weight /= total);
    }

    fn clear(&mut self) {
        self.nodes.clear();
        self.count = 0;
    }

    fn push(&mut self, weight: f64, effects: &[f64]) {
        let start = self.count / LANES * (1 + effects.len());
        self.nodes.resize(start + 1 + effects.len(), [0.0; LANES]);
        for (pack, &value) in self.nodes[start..].iter_mut().zip([weight].iter().chain(effects)) {
            pack[self.count % LANES] = value;
        }
        self.count += 1;
    }

    /// Add the product over `axes` around the first effects of `effects`, whose rest is scratch.
    /// False once there are more than `most` nodes.
    fn add_product(
        &mut self,
        axes: &[Axis],
        rules: &[Vec<Point>],
        (weight, rarest): (f64, f64),
        effects: &mut [f64],
        most: usize,
    ) -> bool {
        let Some(axis) = axes.first() else {
            self.push(weight, effects);
            return self.count <= most;
        };
        let (centre, rest) = effects.split_at_mut(axis.direction.len());
        rules[0].iter().filter(|point| point.rarity <= rarest).all(|point| {
            for ((to, from), along) in rest.iter_mut().zip(&*centre).zip(&axis.direction) {
                *to = from + point.distance * along;
            }
            let left = (weight * point.weight, rarest - point.rarity);
            self.add_product(&axes[1..], &rules[1..], left, rest, most)
        })
    }

    /// Become `count` quasi-random nodes of equal weight.
    fn spread_evenly(&mut self, axes: &[Axis], outcomes: usize, count: usize) {
        self.clear();
        self.nodes.resize(count / LANES * (1 + outcomes), [0.0; LANES]);
        self.nodes.iter_mut().step_by(1 + outcomes).for_each(|weights| weights.fill(1.0));
        for (dimension, axis) in axes.iter().enumerate() {
            let sd = axis.variance.sqrt();
            let standard = quasi_random::coordinates(count, dimension);
            for (nodes, z) in self.nodes.chunks_exact_mut(1 + outcomes).zip(standard) {
                for (effects, along) in nodes[1..].iter_mut().zip(&axis.direction) {
                    effects.iter_mut().zip(z).for_each(|(effect, z)| *effect += sd * along * z);
                }
            }
        }
    }
}

/// The rule along one axis for an error near e^-accuracy, unless that takes over `most` points.
fn points(
    error: UtilityError,
    axis: &Axis,
    inverse_sigma: f64,
    accuracy: f64,
    most: usize,
) -> Option<Vec<Point>> {
    let sd = axis.variance.sqrt();
    let (hermite_points, step) = if error == UtilityError::Normal {
        // Off the real line the probability grows as a normal density does.
        let square = axis.variance * inverse_sigma * inverse_sigma;
        (accuracy / (2.0 / square).ln_1p(), PI * (2.0 / (accuracy * (1.0 + square))).sqrt())
    } else {
        // The nearest poles lie where two utilities are i pi apart.
        let ends = axis.direction.iter().fold((0.0, 0.0), |(a, b), &x| (x.min(a), x.max(b)));
        let pole = PI / (sd * (ends.1 - ends.0));
        let reach = pole.min((2.0 * accuracy).sqrt());
        let needed =
            1.0 + (accuracy / (2.0 * pole)).powi(2) + accuracy / pole.powi(2).ln_1p().max(4.0);
        (needed, 2.0 * PI * reach / (accuracy + 0.5 * reach * reach))
    };
    let point = |z: f64, weight| Point { distance: z * sd, weight, rarity: 0.5 * z * z };
    if hermite_points <= MOST_HERMITE_POINTS as f64 {
        let rule = hermite((hermite_points.ceil() as usize).max(2));
        return Some(
            rule.nodes.iter().zip(&rule.ln_weights).map(|(&z, w)| point(z, w.exp())).collect(),
        );
    }
    let half = (2.0 * accuracy + 2.0).sqrt() / step;
    (2.0 * half <= most as f64).then(|| {
        let nodes = (-half as i32..=half as i32).map(|k| f64::from(k) * step);
        nodes.map(|z| point(z, (-0.5 * z * z).exp())).collect()
    })
}

fn hermite(points: usize) -> &'static Rule {
    static RULES: [OnceLock<Rule>; MOST_HERMITE_POINTS] = [const { OnceLock::new() }; _];
    RULES[points - 1].get_or_init(|| Rule::hermite(points))
}

/// The axes of the differences between utilities, widest first. They are found by Jacobi's method,
/// starting from Helmert's contrasts.
fn principal_axes(outcomes: usize, covariance: &[f64]) -> Vec<Axis> {
    let helmert = |k: usize| {
        let size = ((k * (k + 1)) as f64).sqrt();
        let entry = move |j: usize| if j < k { 1.0 } else { -(k as f64) * f64::from(j == k) };
        Vec::from_iter((0..outcomes).map(|j| entry(j) / size))
    };
    let product = |x: &[f64], y: &[f64]| -> f64 {
        let row = |a: usize| (0..outcomes).map(|b| covariance[pair(a, b)] * y[b]).sum::<f64>();
        (0..outcomes).map(|a| x[a] * row(a)).sum()
    };
    let axis = |direction: Vec<f64>| Axis { variance: product(&direction, &direction), direction };
    let mut axes = Vec::from_iter((1..outcomes).map(helmert).map(axis));
    let least = NEGLIGIBLE * axes.iter().map(|axis| axis.variance.abs()).sum::<f64>();
    for _ in 0..MOST_SWEEPS {
        let mut turned = false;
        for second in 1..axes.len() {
            let (before, rest) = axes.split_at_mut(second);
            let other = &mut rest[0];
            for one in before {
                let shared = product(&one.direction, &other.direction);
                if shared.abs() > least {
                    let angle = 0.5 * (2.0 * shared / (one.variance - other.variance)).atan();
                    let (sin, cos) = angle.sin_cos();
                    for (x, y) in one.direction.iter_mut().zip(&mut other.direction) {
                        (*x, *y) = (cos * *x + sin * *y, cos * *y - sin * *x);
                    }
                    one.variance += shared * sin / cos;
                    other.variance -= shared * sin / cos;
                    turned = true;
                }
            }
        }
        if !turned {
            break;
        }
    }
    axes.sort_by(|a, b| b.variance.total_cmp(&a.variance));
    axes
}
