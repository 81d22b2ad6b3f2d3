//! A model's statistics for each row, of a batch or alone.

use crate::buffer::{Buffer, block_width};
use crate::column::Inputs;
use crate::model::{Model, RowCounts, Workspace};
use crate::program::Slot;
use crate::standard_errors::{PARTS, StandardErrors};
use mixedord_core::lanes::LANES;
use mixedord_core::run::{Run, pieces};
use mixedord_core::{Result, require};
use std::sync::Arc;

/// Building a curve costs as much as some thousands of rows.
const WORTH_A_CURVE: usize = 30_000;
/// A batch is cut into about this many tasks, each of 2 to `MOST_TASK_BLOCKS` blocks.
const WANTED_TASKS: usize = 16;
const MOST_TASK_BLOCKS: usize = 128;

/// Which statistic an output column shows.
#[derive(Clone, Copy)]
pub enum Pick {
    Statistic(usize),
    /// The one whose position a step gives, row by row.
    Observed(usize),
    /// The position of the largest, the first if tied.
    Largest,
}

/// Writes a model's statistics, and perhaps their errors, as output columns.
pub struct Predictor {
    model: Arc<Model>,
    errors: Option<StandardErrors>,
    /// For each output, its statistic and part: 0 the value, 1 the error, 2 and 3 the limits.
    columns: Vec<(Pick, usize)>,
}

/// The memory for a block. One that is kept between single rows spares them all allocation.
pub struct PredictorWorkspace<'a> {
    work: Workspace<'a>,
    errors: Buffer,
}

impl Predictor {
    /// `columns` has each output's statistic and part.
    pub fn new(
        model: Arc<Model>,
        errors: Option<StandardErrors>,
        columns: Vec<(Pick, usize)>,
    ) -> Result<Self> {
        for &(pick, part) in &columns {
            require(part <= if errors.is_some() { PARTS } else { 0 }, "There is no such part.")?;
            match pick {
                Pick::Statistic(statistic) => {
                    require(statistic < model.statistics(), "There is no such statistic.")?
                }
                Pick::Observed(step) => model.program.check_number(step)?,
                Pick::Largest => {}
            }
        }
        Ok(Self { model, errors, columns })
    }

    /// A row's cost, as in `Model::cost`.
    pub fn cost(&self) -> usize {
        self.model.cost() * if self.errors.is_some() { 10 } else { 1 }
    }

    fn error_lines(&self) -> usize {
        self.errors.as_ref().map_or(0, StandardErrors::lines)
    }

    fn workspace_of<'a>(&self, width: usize) -> PredictorWorkspace<'a> {
        let work = self.model.workspace(width, self.errors.is_some());
        PredictorWorkspace { work, errors: Buffer::new(self.error_lines(), width) }
    }

    /// Fill `outputs`, one for each column, with NaN where a row has no result.
    pub fn batch(&self, run: Run, inputs: &Inputs, outputs: Vec<&mut [f64]>) -> Result<RowCounts> {
        inputs.check(&self.model.program)?;
        let fits =
            outputs.len() == self.columns.len() && outputs.iter().all(|o| o.len() == inputs.rows);
        require(fits, "The outputs have the wrong shape.")?;
        let width =
            block_width(self.model.lines(self.errors.is_some()) + self.error_lines(), inputs.rows);
        let share = width * (inputs.rows / (WANTED_TASKS * width)).clamp(2, MOST_TASK_BLOCKS);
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
            && !self.model.is_transformed()
            && self.columns.iter().all(|(pick, _)| matches!(pick, Pick::Statistic(_)));
        let each_counts = run.map(tasks, |(rows, mut outputs)| {
            let mut workspace = self.workspace_of(width);
            let mut counts = RowCounts::default();
            workspace.work.tables.curve = curve.clone();
            workspace.work.tables.deferred = plain;
            for block in pieces(rows.clone(), width) {
                run.check()?;
                inputs.load(&self.model.program, block.clone(), &mut workspace.work.registers);
                let ahead = &mut workspace.work.tables.ahead;
                ahead.clear();
                inputs.expect(block.end, ahead);
                outputs.iter().for_each(|output| ahead.expect(&output[block.start - rows.start..]));
                counts.add(self.evaluate(&mut workspace, block.len()), block.start);
                if counts.fault.is_some() {
                    break;
                }
                for (column, output) in outputs.iter_mut().enumerate() {
                    self.write(
                        &workspace,
                        column,
                        &mut output[block.start - rows.start..][..block.len()],
                    );
                }
            }
            Ok(counts)
        })?;
        let mut total = RowCounts::default();
        each_counts.into_iter().for_each(|counts| total.add(counts, 0));
        Ok(total)
    }

    /// A workspace for single rows: set each input, then `evaluate` one row and `write` each
    /// column.
    pub fn workspace(&self) -> PredictorWorkspace<'static> {
        self.workspace_of(LANES)
    }

    /// The numbers of inputs of each kind, and of outputs.
    pub fn arity(&self) -> [usize; 3] {
        [self.model.program.numbers.len(), self.model.program.keys.len(), self.columns.len()]
    }

    /// Set one numeric input of a single row.
    #[inline]
    pub fn set_number(&self, workspace: &mut PredictorWorkspace, input: usize, value: f64) {
        workspace.work.registers.numbers.line_mut(self.model.program.numbers[input].step)[0] =
            value;
    }

    /// Set one level or id of a single row.
    #[inline]
    pub fn set_code(
        &self,
        workspace: &mut PredictorWorkspace,
        input: usize,
        code: impl FnOnce(Slot) -> u32,
    ) {
        let (step, slot) = self.model.program.keys[input];
        workspace.work.registers.codes.line_mut(step)[0] = code(slot);
    }

    /// Compute a block whose inputs are loaded.
    pub fn evaluate(&self, workspace: &mut PredictorWorkspace, rows: usize) -> RowCounts {
        let counts = self.model.evaluate(&mut workspace.work, rows);
        if let (Some(errors), None) = (&self.errors, counts.fault) {
            errors.evaluate(&self.model, &workspace.work, rows, &mut workspace.errors);
        }
        counts
    }

    /// Copy one output column of the evaluated block, with NaN for no result.
    #[inline]
    pub fn write(&self, workspace: &PredictorWorkspace, column: usize, to: &mut [f64]) {
        let (pick, part) = self.columns[column];
        let statistics = self.model.statistics();
        let line = |statistic: usize| match part {
            0 => workspace.work.tables.values.line(statistic),
            _ => workspace.errors.line(PARTS * statistic + part - 1),
        };
        if let (Pick::Statistic(statistic), true) = (pick, workspace.work.tables.deferred) {
            self.model.kind.write(&self.model.shape, statistic, &workspace.work.tables, to);
            if workspace.work.has_nulls {
                to.iter_mut()
                    .zip(&workspace.work.null_marks)
                    .for_each(|(to, null_mark)| *to += null_mark);
            }
            return;
        }
        let cells = to.iter_mut().zip(&workspace.work.null_marks);
        match pick {
            Pick::Statistic(statistic) => cells
                .zip(line(statistic))
                .for_each(|((to, null_mark), value)| *to = value + null_mark),
            Pick::Observed(step) => {
                let observed = workspace.work.registers.line(step);
                for (row, (to, null_mark)) in cells.enumerate() {
                    *to = line((observed[row] as usize).min(statistics - 1))[row] + null_mark;
                }
            }
            Pick::Largest => {
                for (row, (to, null_mark)) in cells.enumerate() {
                    let larger = |best, k| if line(k)[row] > line(best)[row] { k } else { best };
                    *to = (1..statistics).fold(0, larger) as f64 + null_mark;
                }
            }
        }
    }
}
