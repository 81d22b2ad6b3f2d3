//! Delta-method standard errors and confidence limits, row by row.

use crate::buffer::Buffer;
use crate::linear_predictor::LinearPredictor;
use crate::model::{Model, Workspace};
use crate::program::Registers;
use mixedord_core::{Result, require};
use std::collections::BTreeMap;

/// The scale on which an interval is symmetric.
#[derive(Clone, Copy)]
pub enum Scale {
    /// The statistic's own, cut off at these limits.
    Linear(f64, f64),
    Log,
    Logit,
}

/// What the delta method needs of a model.
pub struct StandardErrors {
    vcov: Vec<f64>,
    critical: f64,
    scale: Scale,
    /// The pairs of linear predictors whose covariance is needed.
    pairs: Vec<(usize, usize)>,
    /// For each statistic, the terms of its variance: two lines of derivatives, and a pair.
    terms: Vec<Vec<[usize; 3]>>,
}

/// Lines for each statistic: the standard error, the lower limit and the upper.
pub(crate) const PARTS: usize = 3;

impl StandardErrors {
    /// `vcov` is scoring parameters by scoring parameters, and `critical` the multiple of a
    /// standard error that an interval reaches.
    pub fn new(model: &Model, vcov: Vec<f64>, critical: f64, scale: Scale) -> Result<Self> {
        require(
            vcov.len() == model.scoring_params.len().pow(2),
            "The covariance has the wrong size.",
        )?;
        let mut pairs = Vec::new();
        let mut places = BTreeMap::new();
        let mut terms = Vec::new();
        for derivatives in &model.derivatives {
            let mut own = Vec::new();
            for (i, &(first, a)) in derivatives.iter().enumerate() {
                for &(second, b) in &derivatives[..=i] {
                    let place = places.entry((a, b)).or_insert_with(|| {
                        pairs.push((a, b));
                        pairs.len() - 1
                    });
                    own.push([first, second, *place]);
                }
            }
            terms.push(own);
        }
        Ok(Self { vcov, critical, scale, pairs, terms })
    }

    /// The lines that `evaluate` needs: its results, the covariances, and one to spare.
    pub(crate) fn lines(&self) -> usize {
        PARTS * self.terms.len() + self.pairs.len() + 1
    }

    pub(crate) fn evaluate(&self, model: &Model, work: &Workspace, rows: usize, to: &mut Buffer) {
        let first_pair = PARTS * self.terms.len();
        let spare = self.lines() - 1;
        for (place, &(a, b)) in self.pairs.iter().enumerate() {
            let line = &mut to.line_mut(first_pair + place)[..rows];
            let pair = [&model.predictors[a], &model.predictors[b]];
            self.covariance(pair, model.scoring_params.len(), &work.registers, line);
        }
        for (statistic, terms) in self.terms.iter().enumerate() {
            // Slopes are measured against the largest, lest their squares underflow in a tail.
            let derivatives = &work.tables.derivatives;
            let unit = PARTS * statistic;
            let over = &mut to.line_mut(unit)[..rows];
            over.fill(f64::MIN_POSITIVE);
            for &(line, _) in &model.derivatives[statistic] {
                over.iter_mut()
                    .zip(derivatives.line(line))
                    .for_each(|(most, x)| *most = most.max(x.abs()));
            }
            over.iter_mut().for_each(|most| *most = most.recip());
            let (above, variance) = to.split(spare);
            let over = &above.line(unit)[..rows];
            let variance = &mut variance[..rows];
            variance.fill(0.0);
            for &[first, second, pair] in terms {
                let a = &derivatives.line(first)[..rows];
                let b = &derivatives.line(second)[..rows];
                let covariance = &above.line(first_pair + pair)[..rows];
                let times = if first == second { 1.0 } else { 2.0 };
                for row in 0..rows {
                    variance[row] +=
                        (a[row] * over[row]) * (b[row] * over[row]) * times * covariance[row];
                }
            }
            for row in 0..rows {
                // Rounding can leave a variance just below zero. A NaN must stay.
                let variance = to.line(spare)[row];
                let error = if variance < 0.0 { 0.0 } else { variance.sqrt() / to.line(unit)[row] };
                let (low, high) = self.limits(work.tables.values.line(statistic)[row], error);
                for (part, value) in [error, low, high].into_iter().enumerate() {
                    to.line_mut(unit + part)[row] = value;
                }
            }
        }
    }

    fn covariance(
        &self,
        [a, b]: [&LinearPredictor; 2],
        size: usize,
        from: &Registers,
        to: &mut [f64],
    ) {
        let rows = to.len();
        to.fill(0.0);
        for (p, q) in a.terms.iter().flat_map(|p| b.terms.iter().map(move |q| (p, q))) {
            let x = &from.line(p.value)[..rows];
            let y = &from.line(q.value)[..rows];
            if p.cell.is_none() && q.cell.is_none() {
                let covariance = self.vcov[p.positions[0] * size + q.positions[0]];
                (0..rows).for_each(|row| to[row] += x[row] * y[row] * covariance);
                continue;
            }
            let left = p.cell.map(|c| from.codes.line(c));
            let right = q.cell.map(|c| from.codes.line(c));
            for row in 0..rows {
                let i = p.positions[left.map_or(0, |codes| codes[row] as usize)];
                let j = q.positions[right.map_or(0, |codes| codes[row] as usize)];
                to[row] += x[row] * y[row] * self.vcov[i * size + j];
            }
        }
    }

    fn limits(&self, value: f64, error: f64) -> (f64, f64) {
        let reach = self.critical * error;
        match self.scale {
            _ if reach.is_nan() => (reach, reach),
            Scale::Linear(low, high) => ((value - reach).max(low), (value + reach).min(high)),
            Scale::Log if value > 0.0 => {
                let ratio = (reach / value).exp();
                (value / ratio, value * ratio)
            }
            Scale::Logit if value > 0.0 && value < 1.0 => {
                let rest = 1.0 - value;
                let ratio = (reach / (value * rest)).exp();
                (value / (value + rest * ratio), value / (value + rest / ratio))
            }
            _ => (value, value),
        }
    }
}
