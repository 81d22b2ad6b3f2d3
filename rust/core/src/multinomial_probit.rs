//! The multinomial probit row with independent errors. Given the chosen outcome's own error t,
//! the others fall short independently:
//!
//! ```text
//! Pr(y = k) = integral of phi(t) prod_{j != k} Phi(t + eta_k - eta_j) dt
//! ```
//!
//! The linear predictors are the etas of all outcomes but the base.
//!
//! This is equation 5, by the rule in equation 14 of docs/methods.md.

use crate::design::{Design, Parts};
use crate::independent::{RowModel, Terms};
use crate::lanes::{LANES, V, exp, level, ln, load, splat, store};
use crate::likelihood::{Query, Want, pair};
use crate::link::normal::above;
use crate::quadrature::Rule;
use crate::shared::Shared;
use crate::{Result, require};
use fearless_simd::{dispatch, prelude::*};
use std::ops::Range;
use std::sync::Arc;

/// A row's Hessian grows with the square of this.
const MOST_OUTCOMES: usize = 100;
/// A sum over nodes below this has lost its digits.
const UNDERFLOW: f64 = 1e-300;

/// One design serves every outcome but the base, each with its own coefficients.
pub struct MultinomialProbit {
    parts: Parts,
    /// The chosen linear predictor; the base outcome is numbered last.
    chosen: Shared<u32>,
    predictors: usize,
    rule: Rule,
}

impl MultinomialProbit {
    /// `points` Laguerre nodes x, with alpha = -1/2, stand for the errors +-sqrt(2x).
    pub fn new(
        design: Arc<Design>,
        chosen: Shared<u32>,
        outcomes: usize,
        points: usize,
    ) -> Result<Self> {
        Rule::check(points)?;
        require((2..=MOST_OUTCOMES).contains(&outcomes), "mprobit takes 2 to 100 outcomes.")?;
        require(chosen.iter().all(|&k| (k as usize) < outcomes), "No such outcome.")?;
        let half = Rule::laguerre(points, -0.5);
        let rule = Rule {
            nodes: half.nodes.iter().map(|x| (2.0 * x).sqrt()).flat_map(|t| [-t, t]).collect(),
            ln_weights: half.ln_weights.iter().flat_map(|w| [w + 0.5f64.ln(); 2]).collect(),
        };
        let designs = (0..outcomes - 1).map(|predictor| (predictor, design.clone())).collect();
        let parts = Parts::new(chosen.len(), designs)?;
        Ok(Self { parts, chosen, predictors: outcomes - 1, rule })
    }

    #[inline(always)]
    fn fill<S: Simd>(&self, simd: S, etas: &[Vec<f64>], want: Want, out: &mut Terms) {
        let rivals = self.predictors;
        let nodes = self.rule.nodes.len();
        let zero = splat(simd, 0.0);
        let mut leads = vec![zero; rivals];
        let mut first = vec![zero; rivals];
        let mut second = vec![zero; pair(rivals, 0)];
        let mut terms = vec![(zero, zero); nodes];
        let mut hazards = vec![zero; nodes * rivals];
        let mut jacobian = LeadJacobian::new(simd, rivals);
        for i in (0..out.value.len()).step_by(LANES) {
            // Rival m is outcome m below the chosen one, and outcome m + 1 from there on.
            let chosen = load(simd, &etas[rivals + 1][i..]);
            let mut own = zero;
            for j in 0..rivals {
                own = chosen.simd_eq(j as f64).select(load(simd, &etas[j][i..]), own);
            }
            for m in 0..rivals {
                let low = load(simd, &etas[m][i..]);
                let high = load(simd, &etas[m + 1][i..]);
                leads[m] = own - chosen.simd_gt(m as f64).select(low, high);
            }
            let mut peak = splat(simd, f64::NEG_INFINITY);
            for (k, hazards) in hazards.chunks_exact_mut(rivals).enumerate() {
                let mut factor = splat(simd, 1.0);
                let mut exponent = splat(simd, self.rule.ln_weights[k]);
                for (lead, hazard) in leads.iter().zip(hazards) {
                    let prob = above(-self.rule.nodes[k] - *lead);
                    factor *= prob.factor;
                    exponent += prob.exponent;
                    *hazard = -prob.z;
                }
                terms[k] = (factor, exponent);
                peak = peak.max(exponent);
            }
            let mut total = zero;
            for (factor, exponent) in &mut terms {
                *factor *= exp(*exponent - peak);
                total += *factor;
            }
            let value =
                total.simd_gt(UNDERFLOW).select(ln(total) + peak, splat(simd, f64::NEG_INFINITY));
            store(value, &mut out.value[i..]);
            if want == Want::Value {
                continue;
            }
            first.fill(zero);
            second.fill(zero);
            let over = 1.0 / total;
            for (k, hazards) in hazards.chunks_exact(rivals).enumerate() {
                let share = terms[k].0 * over;
                for m in 0..rivals {
                    let weighted = share * hazards[m];
                    let row = &mut second[pair(m, 0)..][..=m];
                    first[m] += weighted;
                    for l in 0..m {
                        row[l] = weighted.mul_add(hazards[l], row[l]);
                    }
                    row[m] = weighted.mul_add(-self.rule.nodes[k] - leads[m], row[m]);
                }
            }
            for m in 0..rivals {
                for l in 0..=m {
                    second[pair(m, l)] -= first[m] * first[l];
                }
            }
            jacobian.write(chosen, &first, &second, i, out);
        }
    }
}

/// Carries derivatives in the leads over the rivals to derivatives in the etas.
struct LeadJacobian<S: Simd> {
    /// Leads by linear predictors.
    half: Vec<V<S>>,
    column: Vec<V<S>>,
    result: Vec<V<S>>,
}

impl<S: Simd> LeadJacobian<S> {
    #[inline(always)]
    fn new(simd: S, rivals: usize) -> Self {
        let each = vec![splat(simd, 0.0); rivals];
        Self { half: each.repeat(rivals), column: each.clone(), result: each }
    }

    /// The chosen eta raises every lead, and a rival's eta lowers its own.
    #[inline(always)]
    fn carry(chosen: V<S>, by_lead: &[V<S>], by_eta: &mut [V<S>]) {
        let mut total = splat(chosen.simd, 0.0);
        for &slope in by_lead {
            total += slope;
        }
        for (j, out) in by_eta.iter_mut().enumerate() {
            let rival = chosen.simd_gt(j as f64).select(by_lead[j], by_lead[j.saturating_sub(1)]);
            *out = chosen.simd_eq(j as f64).select(total, -rival);
        }
    }

    #[inline(always)]
    fn write(
        &mut self,
        chosen: V<S>,
        first: &[V<S>],
        second: &[V<S>],
        row: usize,
        out: &mut Terms,
    ) {
        let rivals = first.len();
        Self::carry(chosen, first, &mut self.result);
        for j in 0..rivals {
            store(self.result[j], &mut out.first[j][row..]);
        }
        for (m, half) in self.half.chunks_exact_mut(rivals).enumerate() {
            for l in 0..rivals {
                self.column[l] = second[pair(m, l)];
            }
            Self::carry(chosen, &self.column, half);
        }
        for j in 0..rivals {
            for m in 0..rivals {
                self.column[m] = self.half[m * rivals + j];
            }
            Self::carry(chosen, &self.column, &mut self.result);
            for l in 0..=j {
                store(self.result[l], &mut out.second[pair(j, l)][row..]);
            }
        }
    }
}

impl RowModel for MultinomialProbit {
    /// Each outcome's eta, the base's being zero, and then the chosen outcome.
    type Scratch = Vec<Vec<f64>>;

    fn rows(&self) -> usize {
        self.chosen.len()
    }

    fn predictors(&self) -> usize {
        self.predictors
    }

    fn parts(&self) -> &Parts {
        &self.parts
    }

    fn nodes(&self) -> usize {
        self.rule.nodes.len() * self.predictors
    }

    fn terms(
        &self,
        query: &Query,
        rows: Range<usize>,
        etas: &mut Vec<Vec<f64>>,
        out: &mut Terms,
    ) -> bool {
        etas.resize(self.predictors + 2, Vec::new());
        for (predictor, eta) in etas.iter_mut().enumerate() {
            eta.clear();
            eta.resize(rows.len(), 0.0);
            self.parts.apply(predictor, query.kernel_params, rows.clone(), eta);
        }
        let chosen = etas[self.predictors + 1].iter_mut().zip(&self.chosen[rows.clone()]);
        chosen.for_each(|(to, &code)| *to = code.into());
        let columns = out.first.iter_mut().chain(&mut out.second).chain([&mut out.value]);
        columns.for_each(|column| column.resize(rows.len(), 0.0));
        dispatch!(level(), simd => self.fill(simd, etas, query.want, out));
        true
    }
}
