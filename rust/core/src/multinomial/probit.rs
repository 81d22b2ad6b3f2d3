//! The multinomial probit row with independent errors. Given the chosen outcome's own error t,
//! the others fall short independently:
//!
//! ```text
//! Pr(y = k) = integral of phi(t) prod_{j != k} Phi(t + eta_k - eta_j) dt
//! ```
//!
//! Each eta_k - eta_j is a lead over a rival. The rules are in equation 14 of docs/methods.md.

use super::stepping::Stepping;
use super::{Choice, Order, Probability, few_rivals, take};
use crate::lanes::{V, exp, splat};
use crate::likelihood::pair;
use crate::link::normal::{PEAK, above};
use crate::quadrature::Rule;
use crate::{Result, require};
use fearless_simd::prelude::*;

/// A sum over nodes below this has lost its digits.
const UNDERFLOW: f64 = 1e-300;
/// The trapezoid rule for a relative error near 1e-11: how far it reaches below and above its
/// centre, and its step in standard deviations of the sharpest peak that the integrand can have.
const BELOW: f64 = 6.5;
const ABOVE: f64 = 6.9;
const UNIT_STEP: f64 = 0.9;

/// A rule for the chosen outcome's error.
pub struct Probit {
    rule: Rule,
    weights: Vec<f64>,
    /// For the trapezoid rule, whose nodes move to each row's own peak and so suit any leads.
    stepping: Option<Box<Stepping>>,
    inverse_sigma: f64,
}

/// The scratch of a `Choice`.
struct Leads<'a, S: Simd> {
    /// Rival m is outcome m below the chosen one, and outcome m + 1 from there on.
    leads: &'a mut [V<S>],
    /// The derivatives in the leads, laid out as those in the etas.
    first: &'a mut [V<S>],
    second: &'a mut [V<S>],
    /// For carrying a matrix between leads and etas, one side at a time.
    half: &'a mut [V<S>],
    column: &'a mut [V<S>],
    result: &'a mut [V<S>],
    /// By node: its share of the probability, the exponent of that, and each rival's phi / Phi.
    shares: &'a mut [V<S>],
    exponents: &'a mut [V<S>],
    hazards: &'a mut [V<S>],
}

impl Probit {
    /// `points` Laguerre nodes x, with alpha = -1/2, stand for the errors +-sqrt(2x).
    pub(super) fn new(outcomes: usize, sigma: f64, points: Option<usize>) -> Result<Self> {
        require((1e-3..=1e3).contains(&sigma), "The errors' standard deviation is out of range.")?;
        let step = UNIT_STEP / (outcomes as f64).sqrt();
        let rule = if let Some(points) = points {
            Rule::check(points)?;
            let half = Rule::laguerre(points, -0.5);
            Rule {
                nodes: half.nodes.iter().map(|x| (2.0 * x).sqrt()).flat_map(|t| [-t, t]).collect(),
                ln_weights: half.ln_weights.iter().flat_map(|w| [w + 0.5f64.ln(); 2]).collect(),
            }
        } else {
            let count = ((BELOW + ABOVE) / step).round() as usize + 1;
            let nodes = Vec::from_iter((0..count).map(|k| k as f64 * step - BELOW));
            let ln_weights = nodes.iter().map(|t| (step * PEAK).ln() - 0.5 * t * t).collect();
            Rule { nodes, ln_weights }
        };
        let weights = rule.ln_weights.iter().map(|w| w.exp()).collect();
        let stepping = points.is_none().then(|| Box::new(Stepping::new(step)));
        Ok(Self { rule, weights, stepping, inverse_sigma: sigma.recip() })
    }

    #[inline(always)]
    fn is_adaptive(&self) -> bool {
        self.stepping.is_some()
    }

    /// How many vectors `Leads` takes.
    pub(super) fn scratch(&self, rivals: usize) -> usize {
        rivals * (4 + rivals) + pair(rivals, 0) + self.rule.nodes.len() * (2 + rivals)
    }

    /// Of a row, in evaluations of a link.
    pub(super) fn cost(&self, rivals: usize) -> usize {
        if self.is_adaptive() && rivals <= 2 {
            rivals.pow(3)
        } else {
            self.rule.nodes.len() * rivals
        }
    }

    /// The probability of the `chosen` outcome at the etas of `choice`, with its derivatives there.
    #[inline(never)]
    pub(crate) fn derive<S: Simd>(
        &self,
        chosen: V<S>,
        order: Order,
        choice: &mut Choice<S>,
    ) -> Probability<S> {
        chosen.simd.vectorize(
            #[inline(always)]
            || match choice.etas.len() {
                // The loops unroll for the commonest number.
                2 => self.derive_for(2, chosen, order, choice),
                rivals => self.derive_for(rivals, chosen, order, choice),
            },
        )
    }

    #[inline(always)]
    fn derive_for<S: Simd>(
        &self,
        rivals: usize,
        chosen: V<S>,
        order: Order,
        choice: &mut Choice<S>,
    ) -> Probability<S> {
        let nodes = self.rule.nodes.len();
        let pairs = pair(rivals, 0);
        let room = &mut &mut *choice.scratch;
        let at = &mut Leads {
            leads: take(room, rivals),
            first: take(room, rivals),
            second: take(room, pairs),
            half: take(room, rivals * rivals),
            column: take(room, rivals),
            result: take(room, rivals),
            shares: take(room, nodes),
            exponents: take(room, nodes),
            hazards: take(room, nodes * rivals),
        };
        let map = LeadMap { chosen, inverse_sigma: self.inverse_sigma };
        map.carry::<TO_LEADS>(&choice.etas[..rivals], at.leads);
        let derive = order >= Order::Second;
        let mut found = None;
        if self.is_adaptive() && order < Order::Third {
            found = few_rivals::probability(at.leads, derive, at.first, at.second);
        }
        let prob = match found {
            Some(prob) => prob,
            None => {
                let centre = self.centre(at.leads);
                let prob = match &self.stepping {
                    Some(stepping) if Stepping::suits(centre, at.leads) => {
                        self.integrate_by_steps(stepping, centre, derive, at)
                    }
                    _ => self.integrate(centre, at),
                };
                if derive {
                    self.derive_in_leads(centre, prob.factor, at);
                }
                if order == Order::Third {
                    map.carry_matrix::<TO_LEADS>(choice.leverage, at.half, at.column, at.result);
                    self.contract(centre, choice.leverage, at);
                    map.carry::<TO_ETAS>(at.result, choice.third);
                }
                prob
            }
        };
        if derive {
            map.carry::<TO_ETAS>(at.first, &mut choice.first[..rivals]);
            map.carry_matrix::<TO_ETAS>(at.second, at.half, at.column, at.result);
            choice.second[..pairs].copy_from_slice(at.second);
        }
        prob
    }

    /// Just below the integrand's peak: where it would be if ln Phi(x) were -x^2 / 2 below zero and
    /// zero above. Each of Newton's steps passes a rival or ends there.
    #[inline(always)]
    fn centre<S: Simd>(&self, leads: &[V<S>]) -> V<S> {
        let zero = splat(leads[0].simd, 0.0);
        let mut centre = zero;
        for _ in 0..if self.is_adaptive() { leads.len() } else { 0 } {
            let mut deficit = zero;
            let mut count = zero + 1.0;
            for &lead in leads {
                let behind = (centre + lead).simd_lt(0.0);
                deficit -= behind.select(lead, zero);
                count += behind.select(zero + 1.0, zero);
            }
            centre = centre.max(deficit / count);
        }
        centre
    }

    /// The probability, leaving each node's term in `shares`.
    #[inline(always)]
    fn integrate<S: Simd>(&self, centre: V<S>, at: &mut Leads<S>) -> Probability<S> {
        let simd = centre.simd;
        let mut peak = splat(simd, f64::NEG_INFINITY);
        for (k, hazards) in at.hazards.chunks_exact_mut(at.leads.len()).enumerate() {
            let node = self.rule.nodes[k];
            let mut factor = splat(simd, 1.0);
            let mut exponent = self.rule.ln_weights[k] - centre * centre.mul_add(0.5, node);
            let error = centre + node;
            for (lead, hazard) in at.leads.iter().zip(hazards) {
                let prob = above(-error - *lead);
                factor *= prob.factor;
                exponent += prob.exponent;
                *hazard = -prob.z;
            }
            at.shares[k] = factor;
            at.exponents[k] = exponent;
            peak = peak.max(exponent);
        }
        let mut total = splat(simd, 0.0);
        for (share, &exponent) in at.shares.iter_mut().zip(&*at.exponents) {
            *share *= exp(exponent - peak);
            total += *share;
        }
        let exponent = total.simd_gt(UNDERFLOW).select(peak, splat(simd, f64::NEG_INFINITY));
        Probability { factor: total.max(UNDERFLOW), exponent }
    }

    /// The same, several times faster. The hazards are left only with `derive`.
    #[inline(always)]
    fn integrate_by_steps<S: Simd>(
        &self,
        stepping: &Stepping,
        centre: V<S>,
        derive: bool,
        at: &mut Leads<S>,
    ) -> Probability<S> {
        let rivals = at.leads.len();
        let first = self.rule.nodes[0];
        stepping.weigh(centre, first, &self.weights, at.shares);
        for (m, &lead) in at.leads.iter().enumerate() {
            let start = centre + lead + first;
            if derive {
                stepping.multiply::<S, true>(start, at.shares, &mut at.hazards[m..], rivals);
            } else {
                stepping.multiply::<S, false>(start, at.shares, &mut [], rivals);
            }
        }
        let mut total = splat(centre.simd, 0.0);
        for &share in &*at.shares {
            total += share;
        }
        Probability { factor: total, exponent: centre * centre * -0.5 }
    }

    /// This also divides `shares` by their total.
    #[inline(always)]
    fn derive_in_leads<S: Simd>(&self, centre: V<S>, total: V<S>, at: &mut Leads<S>) {
        let rivals = at.leads.len();
        at.first.fill(splat(total.simd, 0.0));
        at.second.fill(splat(total.simd, 0.0));
        let over = 1.0 / total;
        for (k, hazards) in at.hazards.chunks_exact(rivals).enumerate() {
            let share = at.shares[k] * over;
            let error = centre + self.rule.nodes[k];
            at.shares[k] = share;
            for m in 0..rivals {
                let weighted = share * hazards[m];
                let row = &mut at.second[pair(m, 0)..][..=m];
                at.first[m] += weighted;
                for l in 0..m {
                    row[l] = weighted.mul_add(hazards[l], row[l]);
                }
                row[m] = weighted.mul_add(-error - at.leads[m], row[m]);
            }
        }
        for m in 0..rivals {
            for l in 0..=m {
                at.second[pair(m, l)] -= at.first[m] * at.first[l];
            }
        }
    }

    /// Leave in `result` the derivative of trace(W `second`) in each lead. With h, c and e the
    /// derivatives of ln Phi at a node, and d = h less its mean over nodes, it is the mean of
    /// W_mm e_m + 2 c_m (W d)_m + d_m (d' W d + sum_l W_ll c_l).
    #[inline(always)]
    fn contract<S: Simd>(&self, centre: V<S>, leverage: &[V<S>], at: &mut Leads<S>) {
        let rivals = at.leads.len();
        let zero = splat(centre.simd, 0.0);
        at.result.fill(zero);
        for (k, hazards) in at.hazards.chunks_exact(rivals).enumerate() {
            for m in 0..rivals {
                at.column[m] = hazards[m] - at.first[m];
            }
            let mut trace = zero;
            for m in 0..rivals {
                let h = hazards[m];
                let x = centre + self.rule.nodes[k] + at.leads[m];
                let c = -h * (x + h);
                let e = -c.mul_add(h.mul_add(2.0, x), h);
                let mut along = zero;
                for l in 0..rivals {
                    along = leverage[pair(m, l)].mul_add(at.column[l], along);
                }
                let own = leverage[pair(m, m)];
                trace += own.mul_add(c, along * at.column[m]);
                at.result[m] += at.shares[k] * own.mul_add(e, c * along * 2.0);
            }
            for m in 0..rivals {
                at.result[m] += at.shares[k] * trace * at.column[m];
            }
        }
    }
}

const TO_LEADS: bool = true;
const TO_ETAS: bool = false;

/// The linear map from the etas to the leads, in standard deviations of the errors. Its transpose
/// carries derivatives back.
struct LeadMap<S: Simd> {
    chosen: V<S>,
    inverse_sigma: f64,
}

impl<S: Simd> LeadMap<S> {
    /// The chosen eta raises every lead, and a rival's eta lowers its own.
    #[inline(always)]
    fn carry<const FORWARDS: bool>(&self, from: &[V<S>], to: &mut [V<S>]) {
        let chosen = self.chosen;
        let zero = splat(chosen.simd, 0.0);
        let mut own = zero;
        for (j, &x) in from.iter().enumerate() {
            own += if FORWARDS { chosen.simd_eq(j as f64).select(x, zero) } else { x };
        }
        for (j, to) in to.iter_mut().enumerate() {
            let below = chosen.simd_gt(j as f64);
            let carried = if FORWARDS {
                own - below.select(from[j], from.get(j + 1).copied().unwrap_or(zero))
            } else {
                let rival = below.select(from[j], from[j.saturating_sub(1)]);
                chosen.simd_eq(j as f64).select(own, -rival)
            };
            *to = carried * self.inverse_sigma;
        }
    }

    /// Both sides of a symmetric matrix, in place.
    #[inline(always)]
    fn carry_matrix<const FORWARDS: bool>(
        &self,
        matrix: &mut [V<S>],
        half: &mut [V<S>],
        column: &mut [V<S>],
        result: &mut [V<S>],
    ) {
        let rivals = column.len();
        for (m, half) in half.chunks_exact_mut(rivals).enumerate() {
            for l in 0..rivals {
                column[l] = matrix[pair(m, l)];
            }
            self.carry::<FORWARDS>(column, half);
        }
        for j in 0..rivals {
            for m in 0..rivals {
                column[m] = half[m * rivals + j];
            }
            self.carry::<FORWARDS>(column, result);
            for l in 0..=j {
                matrix[pair(j, l)] = result[l];
            }
        }
    }
}
