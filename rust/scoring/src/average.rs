//! Weighted sums over rows of a model's statistics or of their derivatives, with gradients.
//!
//! A statistic is g(t), with linear predictors t = A p in the scoring parameters p. Along a
//! variable the linear predictors change at the rate r = B p, so the derivative is g' r, and its
//! gradient is (g'' r) A + g' B. Only g'' is numerical, and only standard errors depend on it.

use crate::buffer::{Buffer, block_width};
use crate::column::Inputs;
use crate::linear_predictor::{LinearPredictor, Term, inner};
use crate::model::{Model, RowCounts, Workspace};
use crate::statistic::NUDGE;
use mixedord_core::likelihood::MOST_TASKS;
use mixedord_core::run::{Run, pieces};
use mixedord_core::{Result, require};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Of a difference, relative to the linear predictor's unit. Its error is about the square of this.
/// A shorter step has more rounding, which nearly collinear columns magnify in a standard error.
const STEP: f64 = 1e-4;
/// Richardson's extrapolation from two forward differences: each one's steps, and its weight.
const DIFFERENCES: [(f64, f64); 2] = [(1.0, 2.0), (2.0, -1.0)];
/// A step must also be this large beside the linear predictor, or rounding would swallow it.
const LEAST_RELATIVE_STEP: f64 = 1e-15;
/// The most numbers in all the tasks' own sums together, 160 MB.
const MOST_PARTIAL_SUMS: usize = 20_000_000;

/// The sums behind margins.
pub struct Averager {
    model: Arc<Model>,
    statistics: Vec<usize>,
    /// For each variable, the rate of each linear predictor. With no variable, the statistics are
    /// summed.
    rates: Vec<Vec<LinearPredictor>>,
    /// The linear predictors that any variable moves.
    moving: Vec<usize>,
    /// The lines of the statistics' derivatives, each once, since statistics may share one.
    lines: Vec<usize>,
}

/// What a pass gives.
pub struct Sums {
    /// In the shape of `Averager::shape`. They are NaN if any row has no result.
    pub sums: Vec<f64>,
    /// Each row's weighted term of each sum, as (rows, variables, statistics), if asked for.
    pub terms: Vec<f64>,
    pub counts: RowCounts,
}

/// Lines for a block, beyond the model's.
struct AverageWorkspace {
    /// The weighted derivatives, then their derivatives in each moving linear predictor.
    derivatives: Buffer,
    rates: Buffer,
    weights: Vec<f64>,
    kept: Vec<f64>,
    steps: Vec<f64>,
}

impl Averager {
    /// `rates` holds, by variable and then by linear predictor, the terms of its derivative.
    pub fn new(
        model: Arc<Model>,
        statistics: Vec<usize>,
        rates: Vec<Vec<Vec<Term>>>,
    ) -> Result<Self> {
        let fits = statistics.iter().all(|&statistic| statistic < model.statistics())
            && rates.iter().all(|rates| rates.len() == model.predictors.len());
        require(fits, "The statistics or rates do not suit the model.")?;
        let build = |terms| LinearPredictor::new(terms, &model.program, &model.scoring_params);
        let rates = rates.into_iter().map(|rates| rates.into_iter().map(build).collect());
        let rates: Vec<Vec<LinearPredictor>> = rates.collect::<Result<_>>()?;
        let moves = |&predictor: &usize| rates.iter().any(|rates| !rates[predictor].is_empty());
        let moving = (0..model.predictors.len()).filter(moves).collect();
        let derivatives = statistics.iter().flat_map(|&statistic| &model.derivatives[statistic]);
        let lines: BTreeSet<usize> = derivatives.map(|&(line, _)| line).collect();
        Ok(Self { model, statistics, rates, moving, lines: lines.into_iter().collect() })
    }

    /// A row's cost, as in `Model::cost`.
    pub fn cost(&self) -> usize {
        self.model.cost() * (2 + self.moving.len() + self.rates.len())
    }

    /// Variables (or one), statistics, and then the sum followed by its gradient.
    pub fn shape(&self) -> [usize; 3] {
        [self.rates.len().max(1), self.statistics.len(), 1 + self.model.scoring_params.len()]
    }

    fn derivative_lines(&self) -> usize {
        self.model.shape.statistics * self.model.shape.derivatives
    }

    /// The sums, and with `each_row` their terms.
    pub fn sum(
        &self,
        run: Run,
        inputs: &Inputs,
        weights: Option<&[f64]>,
        each_row: bool,
    ) -> Result<Sums> {
        inputs.check(&self.model.program)?;
        require(weights.is_none_or(|w| w.len() == inputs.rows), "Each row needs a weight.")?;
        let size = self.shape().iter().product();
        let lines = self.derivative_lines() * (1 + self.moving.len());
        let width = block_width(self.model.lines(true) + lines, inputs.rows);
        // The tasks do not depend on the threads, and their sums together stay within memory.
        let tasks = (MOST_PARTIAL_SUMS / usize::max(size, 1)).clamp(2, MOST_TASKS);
        let share = inputs.rows.div_ceil(tasks).max(1).next_multiple_of(4 * width);
        let parts = run.map(pieces(0..inputs.rows, share).collect(), |rows| {
            let mut sums = vec![0.0; size];
            let mut terms = Vec::new();
            let mut counts = RowCounts::default();
            let mut work = self.model.workspace(width, true);
            let mut averaging = AverageWorkspace {
                derivatives: Buffer::new(lines, width),
                rates: Buffer::new(self.model.predictors.len(), width),
                weights: vec![0.0; width],
                kept: vec![0.0; width],
                steps: vec![0.0; width],
            };
            for block in pieces(rows, width) {
                run.check()?;
                inputs.load(&self.model.program, block.clone(), &mut work.registers);
                counts.add(self.model.evaluate(&mut work, block.len()), block.start);
                if counts.fault.is_some() {
                    break;
                }
                for (place, row) in block.clone().enumerate() {
                    averaging.weights[place] =
                        weights.map_or(1.0, |w| w[row]) + work.null_marks[place];
                }
                self.weigh_derivatives(&work, &mut averaging, block.len());
                if each_row {
                    self.add_terms(&work, &mut averaging, block.len(), &mut terms);
                }
                self.add_block(&mut work, &mut averaging, block.len(), &mut sums);
            }
            Ok(Sums { sums, terms, counts })
        })?;
        let counts = RowCounts::default();
        let mut total = Sums { sums: vec![0.0; size], terms: Vec::new(), counts };
        for part in parts {
            total.sums.iter_mut().zip(part.sums).for_each(|(total, sum)| *total += sum);
            total.terms.extend(part.terms);
            total.counts.add(part.counts, 0);
        }
        Ok(total)
    }

    /// Append the rows' terms of a block that has just been evaluated and weighted.
    fn add_terms(
        &self,
        work: &Workspace,
        averaging: &mut AverageWorkspace,
        rows: usize,
        terms: &mut Vec<f64>,
    ) {
        let [variables, statistics, _] = self.shape();
        let start = terms.len();
        terms.resize(start + rows * variables * statistics, 0.0);
        let mut add = |place: usize, a: &[f64], b: &[f64]| {
            let own = terms[start + place..].iter_mut().step_by(variables * statistics);
            own.zip(a.iter().zip(b)).for_each(|(term, (a, b))| *term += a * b);
        };
        if self.rates.is_empty() {
            for (place, &statistic) in self.statistics.iter().enumerate() {
                add(place, work.tables.values.line(statistic), &averaging.weights);
            }
        }
        for (variable, rates) in self.rates.iter().enumerate() {
            for &predictor in &self.moving {
                rates[predictor].evaluate(&work.registers, rows, &mut averaging.rates, predictor);
            }
            for (place, &statistic) in self.statistics.iter().enumerate() {
                for &(line, predictor) in &self.model.derivatives[statistic] {
                    if !rates[predictor].is_empty() {
                        let rate = averaging.rates.line(predictor);
                        add(variable * statistics + place, averaging.derivatives.line(line), rate);
                    }
                }
            }
        }
    }

    fn wanted_lines(&self) -> impl Iterator<Item = usize> {
        self.lines.iter().copied()
    }

    fn weigh_derivatives(&self, work: &Workspace, averaging: &mut AverageWorkspace, rows: usize) {
        for line in self.wanted_lines() {
            let terms = work.tables.derivatives.line(line).iter().zip(&averaging.weights[..rows]);
            let weighted = averaging.derivatives.line_mut(line).iter_mut();
            weighted.zip(terms).for_each(|(to, (x, w))| *to = x * w);
        }
    }

    fn add_block(
        &self,
        work: &mut Workspace,
        averaging: &mut AverageWorkspace,
        rows: usize,
        sums: &mut [f64],
    ) {
        let model = &*self.model;
        let mut sums = sums.chunks_mut(self.shape()[2]);
        if self.rates.is_empty() {
            for (&statistic, sum) in self.statistics.iter().zip(sums) {
                sum[0] +=
                    inner(&work.tables.values.line(statistic)[..rows], &averaging.weights[..rows]);
                for &(line, predictor) in &model.derivatives[statistic] {
                    let derivatives = &averaging.derivatives.line(line)[..rows];
                    model.predictors[predictor].add_gradient(
                        &work.registers,
                        derivatives,
                        &mut sum[1..],
                    );
                }
            }
            return;
        }
        for place in 0..self.moving.len() {
            self.second_derivatives(place, work, averaging, rows);
        }
        for rates in &self.rates {
            let moved = || {
                self.moving
                    .iter()
                    .enumerate()
                    .filter(|&(_, &predictor)| !rates[predictor].is_empty())
            };
            for (_, &predictor) in moved() {
                rates[predictor].evaluate(&work.registers, rows, &mut averaging.rates, predictor);
            }
            for (&statistic, sum) in self.statistics.iter().zip(&mut sums) {
                for &(line, predictor) in &model.derivatives[statistic] {
                    if !rates[predictor].is_empty() {
                        let derivatives = &averaging.derivatives.line(line)[..rows];
                        sum[0] += inner(derivatives, &averaging.rates.line(predictor)[..rows]);
                        rates[predictor].add_gradient(&work.registers, derivatives, &mut sum[1..]);
                    }
                    let change = &mut averaging.kept[..rows];
                    change.fill(0.0);
                    for (place, &other) in moved() {
                        let seconds = averaging
                            .derivatives
                            .line((1 + place) * self.derivative_lines() + line);
                        let terms = seconds.iter().zip(averaging.rates.line(other));
                        change.iter_mut().zip(terms).for_each(|(to, (second_derivative, rate))| {
                            *to += second_derivative * rate
                        });
                    }
                    model.predictors[predictor].add_gradient(
                        &work.registers,
                        change,
                        &mut sum[1..],
                    );
                }
            }
        }
    }

    /// The weighted second derivatives that involve one moving linear predictor. The differences
    /// are forward ones, because a variance may be zero.
    fn second_derivatives(
        &self,
        place: usize,
        work: &mut Workspace,
        averaging: &mut AverageWorkspace,
        rows: usize,
    ) {
        for line in self.wanted_lines() {
            averaging.derivatives.line_mut((1 + place) * self.derivative_lines() + line).fill(0.0);
        }
        let predictor = self.moving[place];
        if self.model.kind.is_nudged(predictor) {
            averaging.steps.fill(1.0 / NUDGE);
            work.tables.nudged = Some(predictor);
            self.add_change(place, work, averaging, rows);
            work.tables.nudged = None;
            return;
        }
        for (multiple, share) in DIFFERENCES {
            self.add_difference(place, multiple, share, work, averaging, rows);
        }
    }

    /// Adds a `share` of the difference quotient over `multiple` steps.
    fn add_difference(
        &self,
        place: usize,
        multiple: f64,
        share: f64,
        work: &mut Workspace,
        averaging: &mut AverageWorkspace,
        rows: usize,
    ) {
        let model = &*self.model;
        let predictor = self.moving[place];
        let steps = &mut averaging.steps[..rows];
        model.kind.units(&model.shape, &work.tables.predictors, predictor, steps);
        averaging.kept.copy_from_slice(work.tables.predictors.line(predictor));
        for (t, step) in work.tables.predictors.line_mut(predictor).iter_mut().zip(&mut *steps) {
            // Divide by the step that was taken, after rounding.
            let moved = *t + multiple * (*step * STEP).max(t.abs() * LEAST_RELATIVE_STEP);
            *step = share / (moved - *t);
            *t = moved;
        }
        self.add_change(place, work, averaging, rows);
        work.tables.predictors.line_mut(predictor).copy_from_slice(&averaging.kept);
    }

    /// Evaluates the block again, and adds the change in its derivatives times each row's `steps`.
    fn add_change(
        &self,
        place: usize,
        work: &mut Workspace,
        averaging: &mut AverageWorkspace,
        rows: usize,
    ) {
        let steps = &averaging.steps[..rows];
        self.model.evaluate_statistics(work, rows);
        for line in self.wanted_lines() {
            let (above, to) =
                averaging.derivatives.split((1 + place) * self.derivative_lines() + line);
            let start = &above.line(line)[..rows];
            let now = &work.tables.derivatives.line(line)[..rows];
            let to = &mut to[..rows];
            let weights = &averaging.weights[..rows];
            for row in 0..rows {
                to[row] += (now[row] * weights[row] - start[row]) * steps[row];
            }
        }
    }
}
