//! Weighted sums over rows of a model's statistics or of their derivatives, with gradients.
//!
//! A statistic is g(t), with indices t = A theta. Along a variable the indices change at the rate
//! r = B theta, so the derivative is g' r, and its gradient is (g'' r) A + g' B. Only g'' is
//! numerical, and only standard errors depend on it.

use crate::column::Inputs;
use crate::index::{Index, Piece, inner};
use crate::model::{Model, Tally, Workspace};
use crate::sheet::{Sheet, block_width};
use mixedord_core::run::{Run, pieces};
use mixedord_core::{Result, require};
use std::sync::Arc;

/// Of a difference, relative to the index's unit. Its error, about half of this, outweighs rounding.
const STEP: f64 = 1e-7;

pub struct Averager {
    model: Arc<Model>,
    statistics: Vec<usize>,
    /// For each variable, the rate of each index. With no variable, the statistics are summed.
    rates: Vec<Vec<Index>>,
    /// The indices that any variable moves.
    moving: Vec<usize>,
}

/// Lines for a block, beyond the model's.
struct Bench {
    /// The weighted slopes, then their derivatives in each moving index.
    slopes: Sheet,
    rates: Sheet,
    weights: Vec<f64>,
    kept: Vec<f64>,
    steps: Vec<f64>,
}

impl Averager {
    pub fn new(
        model: Arc<Model>,
        statistics: Vec<usize>,
        rates: Vec<Vec<Vec<Piece>>>,
    ) -> Result<Self> {
        let fits = statistics.iter().all(|&statistic| statistic < model.shape.statistics)
            && rates.iter().all(|rates| rates.len() == model.indices.len());
        require(fits, "The statistics or rates do not suit the model.")?;
        let build = |pieces| Index::new(pieces, &model.program, &model.theta);
        let rates = rates.into_iter().map(|rates| rates.into_iter().map(build).collect());
        let rates: Vec<Vec<Index>> = rates.collect::<Result<_>>()?;
        let moves = |&index: &usize| rates.iter().any(|rates| !rates[index].is_empty());
        let moving = (0..model.indices.len()).filter(moves).collect();
        Ok(Self { model, statistics, rates, moving })
    }

    pub fn cost(&self) -> usize {
        self.model.cost() * (2 + self.moving.len() + self.rates.len())
    }

    /// Variables (or one), statistics, and then the sum followed by its gradient.
    pub fn shape(&self) -> [usize; 3] {
        [self.rates.len().max(1), self.statistics.len(), 1 + self.model.theta.len()]
    }

    fn slope_lines(&self) -> usize {
        self.model.shape.statistics * self.model.shape.slopes
    }

    /// The sums, which are NaN if any row has no result.
    pub fn sum(
        &self,
        run: Run,
        inputs: &Inputs,
        weights: Option<&[f64]>,
    ) -> Result<(Vec<f64>, Tally)> {
        inputs.check(&self.model.program)?;
        require(weights.is_none_or(|w| w.len() == inputs.rows), "Each row needs a weight.")?;
        let (size, lines) =
            (self.shape().iter().product(), self.slope_lines() * (1 + self.moving.len()));
        let width = block_width(self.model.lines(true) + lines, inputs.rows);
        // The tasks do not depend on the threads, and their sums together stay within memory.
        let tasks = (20_000_000 / usize::max(size, 1)).clamp(2, 64);
        let share = inputs.rows.div_ceil(tasks).max(1).next_multiple_of(4 * width);
        let parts = run.map(pieces(0..inputs.rows, share).collect(), |rows| {
            let (mut sums, mut tally) = (vec![0.0; size], Tally::default());
            let mut work = self.model.workspace(width, true);
            let mut bench = Bench {
                slopes: Sheet::new(lines, width),
                rates: Sheet::new(self.model.indices.len(), width),
                weights: vec![0.0; width],
                kept: vec![0.0; width],
                steps: vec![0.0; width],
            };
            for block in pieces(rows, width) {
                run.check()?;
                inputs.load(&self.model.program, block.clone(), &mut work.registers);
                tally.add(self.model.evaluate(&mut work, block.len()), block.start);
                if tally.fault.is_some() {
                    break;
                }
                for (place, row) in block.clone().enumerate() {
                    bench.weights[place] = weights.map_or(1.0, |w| w[row]) + work.flaws[place];
                }
                self.add_block(&mut work, &mut bench, block.len(), &mut sums);
            }
            Ok((sums, tally))
        })?;
        let (mut total, mut tally) = (vec![0.0; size], Tally::default());
        for (sums, part) in parts {
            total.iter_mut().zip(sums).for_each(|(total, sum)| *total += sum);
            tally.add(part, 0);
        }
        Ok((total, tally))
    }

    /// The slopes of the wanted statistics: each one's line and index.
    fn wanted(&self) -> impl Iterator<Item = (usize, usize)> {
        self.statistics.iter().flat_map(|&statistic| self.model.slopes[statistic].iter().copied())
    }

    fn add_block(&self, work: &mut Workspace, bench: &mut Bench, rows: usize, sums: &mut [f64]) {
        let (model, mut sums) = (&*self.model, sums.chunks_mut(self.shape()[2]));
        for (line, _) in self.wanted() {
            let terms = work.tables.slopes.line(line).iter().zip(&bench.weights[..rows]);
            bench.slopes.line_mut(line).iter_mut().zip(terms).for_each(|(to, (x, w))| *to = x * w);
        }
        if self.rates.is_empty() {
            for (&statistic, sum) in self.statistics.iter().zip(sums) {
                sum[0] +=
                    inner(&work.tables.values.line(statistic)[..rows], &bench.weights[..rows]);
                for &(line, index) in &model.slopes[statistic] {
                    let slopes = &bench.slopes.line(line)[..rows];
                    model.indices[index].add_gradient(&work.registers, slopes, &mut sum[1..]);
                }
            }
            return;
        }
        for place in 0..self.moving.len() {
            self.bend(place, work, bench, rows);
        }
        for rates in &self.rates {
            let moved =
                || self.moving.iter().enumerate().filter(|&(_, &index)| !rates[index].is_empty());
            for (_, &index) in moved() {
                rates[index].evaluate(&work.registers, rows, &mut bench.rates, index);
            }
            for (&statistic, sum) in self.statistics.iter().zip(&mut sums) {
                for &(line, index) in &model.slopes[statistic] {
                    if !rates[index].is_empty() {
                        let slopes = &bench.slopes.line(line)[..rows];
                        sum[0] += inner(slopes, &bench.rates.line(index)[..rows]);
                        rates[index].add_gradient(&work.registers, slopes, &mut sum[1..]);
                    }
                    let change = &mut bench.kept[..rows];
                    change.fill(0.0);
                    for (place, &other) in moved() {
                        let bends = bench.slopes.line((1 + place) * self.slope_lines() + line);
                        let terms = bends.iter().zip(bench.rates.line(other));
                        change
                            .iter_mut()
                            .zip(terms)
                            .for_each(|(to, (bend, rate))| *to += bend * rate);
                    }
                    model.indices[index].add_gradient(&work.registers, change, &mut sum[1..]);
                }
            }
        }
    }

    /// The weighted slopes' derivatives in one moving index. The difference is a forward one,
    /// because a variance may be zero.
    fn bend(&self, place: usize, work: &mut Workspace, bench: &mut Bench, rows: usize) {
        let (model, index, steps) = (&*self.model, self.moving[place], &mut bench.steps[..rows]);
        model.family.units(&model.shape, &work.tables.indices, index, steps);
        bench.kept.copy_from_slice(work.tables.indices.line(index));
        for (t, step) in work.tables.indices.line_mut(index).iter_mut().zip(&mut *steps) {
            // Keep the reciprocal of the step that was taken, after rounding.
            let moved = *t + (*step * STEP).max(t.abs() * 1e-15);
            (*t, *step) = (moved, (moved - *t).recip());
        }
        model.family.evaluate(&model.shape, &work.registers, &mut work.tables, rows);
        for (line, _) in self.wanted() {
            let (above, to) = bench.slopes.split((1 + place) * self.slope_lines() + line);
            let (start, now) = (&above.line(line)[..rows], &work.tables.slopes.line(line)[..rows]);
            let (to, weights) = (&mut to[..rows], &bench.weights[..rows]);
            for row in 0..rows {
                to[row] = (now[row] * weights[row] - start[row]) * steps[row];
            }
        }
        work.tables.indices.line_mut(index).copy_from_slice(&bench.kept);
    }
}
