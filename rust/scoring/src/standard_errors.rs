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

/// The covariance of the scoring parameters. Either form has a row for each of them.
pub enum Covariance {
    /// The matrix itself.
    Matrix(Vec<f64>),
    /// R, where the matrix is R R'. It keeps twice the digits where estimates are nearly collinear,
    /// and a NaN in it reaches only the rows that depend on that parameter.
    Root(Vec<f64>),
}

/// What the delta method needs of a model.
pub struct StandardErrors {
    vcov: Covariance,
    critical: f64,
    scale: Scale,
    /// The pairs of linear predictors whose covariance is needed.
    pairs: Vec<(usize, usize)>,
    /// For each statistic, the terms of its variance: two lines of derivatives, and a pair.
    terms: Vec<Vec<[usize; 3]>>,
    /// Lines for the linear predictors' covariances, or for their changes.
    working: usize,
}

/// Lines for each statistic: the standard error, the lower limit and the upper.
pub(crate) const PARTS: usize = 3;

impl StandardErrors {
    /// `critical` is the multiple of a standard error that an interval reaches.
    pub fn new(model: &Model, vcov: Covariance, critical: f64, scale: Scale) -> Result<Self> {
        let size = model.scoring_params.len();
        let fits = match &vcov {
            Covariance::Matrix(matrix) => matrix.len() == size * size,
            Covariance::Root(root) => root.len().checked_rem(size) == Some(0),
        };
        require(fits, "The covariance has the wrong size.")?;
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
        let working = match vcov {
            Covariance::Matrix(_) => pairs.len(),
            Covariance::Root(_) => model.predictors.len(),
        };
        Ok(Self { vcov, critical, scale, pairs, terms, working })
    }

    /// The lines that `evaluate` needs: its results, the working lines, and one to spare.
    pub(crate) fn lines(&self) -> usize {
        PARTS * self.terms.len() + self.working + 1
    }

    pub(crate) fn evaluate(&self, model: &Model, work: &Workspace, rows: usize, to: &mut Buffer) {
        // Slopes are measured against the largest, lest their squares underflow in a tail. Until
        // the end, a statistic's first line holds one over that, and its second the variance.
        for (statistic, derivatives) in model.derivatives.iter().enumerate() {
            let over = &mut to.line_mut(PARTS * statistic)[..rows];
            over.fill(f64::MIN_POSITIVE);
            for &(line, _) in derivatives {
                over.iter_mut()
                    .zip(work.tables.derivatives.line(line))
                    .for_each(|(most, x)| *most = most.max(x.abs()));
            }
            over.iter_mut().for_each(|most| *most = most.recip());
        }
        match &self.vcov {
            Covariance::Matrix(matrix) => self.variances_by_matrix(matrix, model, work, rows, to),
            Covariance::Root(root) => self.variances_by_root(root, model, work, rows, to),
        }
        for statistic in 0..self.terms.len() {
            let unit = PARTS * statistic;
            for row in 0..rows {
                // Rounding can leave a variance just below zero. A NaN must stay.
                let variance = to.line(unit + 1)[row];
                let error = if variance < 0.0 { 0.0 } else { variance.sqrt() / to.line(unit)[row] };
                let (low, high) = self.limits(work.tables.values.line(statistic)[row], error);
                for (part, value) in [error, low, high].into_iter().enumerate() {
                    to.line_mut(unit + part)[row] = value;
                }
            }
        }
    }

    /// From the covariances of the linear predictors.
    fn variances_by_matrix(
        &self,
        matrix: &[f64],
        model: &Model,
        work: &Workspace,
        rows: usize,
        to: &mut Buffer,
    ) {
        let first_pair = PARTS * self.terms.len();
        let spare = self.lines() - 1;
        for (place, &(a, b)) in self.pairs.iter().enumerate() {
            let line = &mut to.line_mut(first_pair + place)[..rows];
            let pair = [&model.predictors[a], &model.predictors[b]];
            covariance(matrix, pair, model.scoring_params.len(), &work.registers, line);
        }
        let derivatives = &work.tables.derivatives;
        for (statistic, terms) in self.terms.iter().enumerate() {
            let (above, variance) = to.split(spare);
            let over = &above.line(PARTS * statistic)[..rows];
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
                to.line_mut(PARTS * statistic + 1)[row] = to.line(spare)[row];
            }
        }
    }

    /// As sums of squares, of each statistic's change along each column of the root.
    fn variances_by_root(
        &self,
        root: &[f64],
        model: &Model,
        work: &Workspace,
        rows: usize,
        to: &mut Buffer,
    ) {
        let columns = root.len() / model.scoring_params.len();
        let first_predictor = PARTS * self.terms.len();
        let spare = self.lines() - 1;
        for statistic in 0..self.terms.len() {
            to.line_mut(PARTS * statistic + 1)[..rows].fill(0.0);
        }
        for column in 0..columns {
            for (place, predictor) in model.predictors.iter().enumerate() {
                let line = &mut to.line_mut(first_predictor + place)[..rows];
                change(predictor, |i| root[i * columns + column], &work.registers, line);
            }
            for (statistic, derivatives) in model.derivatives.iter().enumerate() {
                let (above, total) = to.split(spare);
                let over = &above.line(PARTS * statistic)[..rows];
                let total = &mut total[..rows];
                total.fill(0.0);
                for &(line, predictor) in derivatives {
                    let slope = &work.tables.derivatives.line(line)[..rows];
                    let moved = &above.line(first_predictor + predictor)[..rows];
                    (0..rows).for_each(|row| total[row] += slope[row] * over[row] * moved[row]);
                }
                for row in 0..rows {
                    to.line_mut(PARTS * statistic + 1)[row] += to.line(spare)[row].powi(2);
                }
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

/// The covariance of two linear predictors on each row.
fn covariance(
    vcov: &[f64],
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
            let covariance = vcov[p.positions[0] * size + q.positions[0]];
            (0..rows).for_each(|row| to[row] += x[row] * y[row] * covariance);
            continue;
        }
        let left = p.cell.map(|c| from.codes.line(c));
        let right = q.cell.map(|c| from.codes.line(c));
        for row in 0..rows {
            let i = p.positions[left.map_or(0, |codes| codes[row] as usize)];
            let j = q.positions[right.map_or(0, |codes| codes[row] as usize)];
            to[row] += x[row] * y[row] * vcov[i * size + j];
        }
    }
}

/// A linear predictor's change on each row, when each scoring parameter moves by `step`.
fn change(
    predictor: &LinearPredictor,
    step: impl Fn(usize) -> f64,
    from: &Registers,
    to: &mut [f64],
) {
    // A parameter whose column is zero has no part in the row, even if its step is NaN.
    let times = |x: f64, step: f64| if x == 0.0 { 0.0 } else { x * step };
    let rows = to.len();
    to.fill(0.0);
    for term in &predictor.terms {
        let x = &from.line(term.value)[..rows];
        if let Some(cell) = term.cell {
            let codes = &from.codes.line(cell)[..rows];
            for row in 0..rows {
                to[row] += times(x[row], step(term.positions[codes[row] as usize]));
            }
        } else {
            let step = step(term.positions[0]);
            if step != 0.0 {
                (0..rows).for_each(|row| to[row] += times(x[row], step));
            }
        }
    }
}
