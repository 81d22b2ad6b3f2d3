//! A model's statistics for each row, of a batch or alone.

use crate::column::Inputs;
use crate::errors::{Errors, PARTS};
use crate::model::{Model, Tally, Workspace};
use crate::program::Slot;
use crate::sheet::{Sheet, block_width};
use mixedord_core::lanes::LANES;
use mixedord_core::run::{Run, pieces};
use mixedord_core::{Result, require};
use std::sync::Arc;

/// Building a curve costs as much as some thousands of rows.
const WORTH_A_CURVE: usize = 30_000;

/// Which statistic an output column shows.
#[derive(Clone, Copy)]
pub enum Pick {
    Statistic(usize),
    /// The one whose position a step gives, row by row.
    Observed(usize),
    /// The position of the largest, the first if tied.
    Largest,
}

pub struct Predictor {
    model: Arc<Model>,
    errors: Option<Errors>,
    /// For each output, its statistic and part: 0 the value, 1 the error, 2 and 3 the limits.
    columns: Vec<(Pick, usize)>,
}

/// The memory for a block. One that is kept between single rows spares them all allocation.
pub struct Desk<'a> {
    work: Workspace<'a>,
    errors: Sheet,
}

impl Predictor {
    pub fn new(
        model: Arc<Model>,
        errors: Option<Errors>,
        columns: Vec<(Pick, usize)>,
    ) -> Result<Self> {
        for &(pick, part) in &columns {
            require(part <= if errors.is_some() { PARTS } else { 0 }, "There is no such part.")?;
            match pick {
                Pick::Statistic(statistic) => {
                    require(statistic < model.shape.statistics, "There is no such statistic.")?
                }
                Pick::Observed(step) => model.program.check_number(step)?,
                Pick::Largest => {}
            }
        }
        Ok(Self { model, errors, columns })
    }

    pub fn cost(&self) -> usize {
        self.model.cost() * if self.errors.is_some() { 10 } else { 1 }
    }

    fn error_lines(&self) -> usize {
        self.errors.as_ref().map_or(0, Errors::lines)
    }

    fn desk_of<'a>(&self, width: usize) -> Desk<'a> {
        let work = self.model.workspace(width, self.errors.is_some());
        Desk { work, errors: Sheet::new(self.error_lines(), width) }
    }

    /// Fill `outputs`, one for each column, with NaN where a row has no result.
    pub fn batch(&self, run: Run, inputs: &Inputs, outputs: Vec<&mut [f64]>) -> Result<Tally> {
        inputs.check(&self.model.program)?;
        let fits =
            outputs.len() == self.columns.len() && outputs.iter().all(|o| o.len() == inputs.rows);
        require(fits, "The outputs have the wrong shape.")?;
        let width =
            block_width(self.model.lines(self.errors.is_some()) + self.error_lines(), inputs.rows);
        let share = width * (inputs.rows / (16 * width)).clamp(2, 128);
        let mut tasks: Vec<_> =
            pieces(0..inputs.rows, share).map(|rows| (rows, Vec::new())).collect();
        for output in outputs {
            tasks
                .iter_mut()
                .zip(output.chunks_mut(share))
                .for_each(|(task, part)| task.1.push(part));
        }
        let long = self.errors.is_none() && inputs.rows >= WORTH_A_CURVE;
        let curve = long.then(|| self.model.curve()).flatten().map(Arc::new);
        let plain = self.errors.is_none()
            && self.columns.iter().all(|(pick, _)| matches!(pick, Pick::Statistic(_)));
        let tallies = run.map(tasks, |(rows, mut outputs)| {
            let (mut desk, mut tally) = (self.desk_of(width), Tally::default());
            (desk.work.tables.curve, desk.work.tables.deferred) = (curve.clone(), plain);
            for block in pieces(rows.clone(), width) {
                run.check()?;
                inputs.load(&self.model.program, block.clone(), &mut desk.work.registers);
                let ahead = &mut desk.work.tables.ahead;
                ahead.clear();
                inputs.expect(block.end, ahead);
                outputs.iter().for_each(|output| ahead.expect(&output[block.start - rows.start..]));
                tally.add(self.evaluate(&mut desk, block.len()), block.start);
                if tally.fault.is_some() {
                    break;
                }
                for (column, output) in outputs.iter_mut().enumerate() {
                    self.write(
                        &desk,
                        column,
                        &mut output[block.start - rows.start..][..block.len()],
                    );
                }
            }
            Ok(tally)
        })?;
        let mut total = Tally::default();
        tallies.into_iter().for_each(|tally| total.add(tally, 0));
        Ok(total)
    }

    /// A desk for single rows: set each input, then `evaluate` one row and `write` each column.
    pub fn desk(&self) -> Desk<'static> {
        self.desk_of(LANES)
    }

    /// The numbers of inputs of each kind, and of outputs.
    pub fn arity(&self) -> [usize; 3] {
        [self.model.program.numbers.len(), self.model.program.keys.len(), self.columns.len()]
    }

    #[inline]
    pub fn set_number(&self, desk: &mut Desk, input: usize, value: f64) {
        desk.work.registers.numbers.line_mut(self.model.program.numbers[input].step)[0] = value;
    }

    #[inline]
    pub fn set_code(&self, desk: &mut Desk, input: usize, code: impl FnOnce(Slot) -> u32) {
        let (step, slot) = self.model.program.keys[input];
        desk.work.registers.codes.line_mut(step)[0] = code(slot);
    }

    pub fn evaluate(&self, desk: &mut Desk, rows: usize) -> Tally {
        let tally = self.model.evaluate(&mut desk.work, rows);
        if let (Some(errors), None) = (&self.errors, tally.fault) {
            errors.evaluate(&self.model, &desk.work, rows, &mut desk.errors);
        }
        tally
    }

    #[inline]
    pub fn write(&self, desk: &Desk, column: usize, to: &mut [f64]) {
        let ((pick, part), statistics) = (self.columns[column], self.model.shape.statistics);
        let line = |statistic: usize| match part {
            0 => desk.work.tables.values.line(statistic),
            _ => desk.errors.line(PARTS * statistic + part - 1),
        };
        if let (Pick::Statistic(statistic), true) = (pick, desk.work.tables.deferred) {
            self.model.family.write(&self.model.shape, statistic, &desk.work.tables, to);
            if desk.work.flawed {
                to.iter_mut().zip(&desk.work.flaws).for_each(|(to, flaw)| *to += flaw);
            }
            return;
        }
        let cells = to.iter_mut().zip(&desk.work.flaws);
        match pick {
            Pick::Statistic(statistic) => {
                cells.zip(line(statistic)).for_each(|((to, flaw), value)| *to = value + flaw)
            }
            Pick::Observed(step) => {
                let observed = desk.work.registers.line(step);
                for (row, (to, flaw)) in cells.enumerate() {
                    *to = line((observed[row] as usize).min(statistics - 1))[row] + flaw;
                }
            }
            Pick::Largest => {
                for (row, (to, flaw)) in cells.enumerate() {
                    let larger = |best, k| if line(k)[row] > line(best)[row] { k } else { best };
                    *to = (1..statistics).fold(0, larger) as f64 + flaw;
                }
            }
        }
    }
}
