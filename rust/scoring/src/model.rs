//! A program, its indices and a family: the statistics of a block of rows, and their slopes.

use crate::family::{CURVE_POINTS, Curve, FIRST_CUT, Family, Shape, Tables};
use crate::index::{Index, Piece, inner};
use crate::program::{Program, Registers};
use crate::sheet::Sheet;
use mixedord_core::Result;
use mixedord_core::lanes::LANES;

pub struct Model {
    pub(crate) program: Program,
    pub(crate) theta: Vec<f64>,
    pub(crate) indices: Vec<Index>,
    pub(crate) family: Family,
    pub(crate) shape: Shape,
    /// For each statistic, the line of `Tables::slopes` and the index of each slope that counts.
    pub(crate) slopes: Vec<Vec<(usize, usize)>>,
    /// Whether any index that is the same on all rows is not finite.
    void: bool,
    /// The cutpoints, but for the first, that may lie below the one before.
    unordered: Vec<usize>,
}

/// What a pass met with.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// Rows with no result, for whatever reason.
    pub nulls: usize,
    /// Rows whose cutpoints are out of order.
    pub crossed: usize,
    /// The step and the row of a refused value. The results are then incomplete.
    pub fault: Option<(usize, usize)>,
}

impl Tally {
    /// Take in the tally of later rows, which start at `row`.
    pub(crate) fn add(&mut self, later: Self, row: usize) {
        self.nulls += later.nulls;
        self.crossed += later.crossed;
        self.fault = self.fault.or(later.fault.map(|(step, at)| (step, row + at)));
    }
}

pub(crate) struct Workspace<'a> {
    pub registers: Registers<'a>,
    pub tables: Tables,
    /// NaN on the rows that have no result, else zero.
    pub flaws: Vec<f64>,
    /// Whether any of those may be NaN.
    pub flawed: bool,
}

impl Model {
    pub fn new(
        program: Program,
        theta: Vec<f64>,
        indices: Vec<Vec<Piece>>,
        family: Family,
    ) -> Result<Self> {
        let indices = indices.into_iter().map(|pieces| Index::new(pieces, &program, &theta));
        let indices = indices.collect::<Result<Vec<_>>>()?;
        let shape = family.shape(&indices, &program)?;
        let slopes = (0..shape.statistics).map(|statistic| {
            let lines = (0..shape.slopes).filter_map(|place| {
                let index = family.index(&shape, statistic, place)?;
                (!indices[index].is_empty()).then_some((statistic * shape.slopes + place, index))
            });
            lines.collect()
        });
        let slopes = slopes.collect();
        let void = indices.iter().filter_map(Index::fixed).any(|value| !value.is_finite());
        let may_cross = |&cut: &usize| {
            let pair = indices[cut - 1].fixed().zip(indices[cut].fixed());
            matches!(family, Family::Ordered { .. }) && pair.is_none_or(|(low, high)| low > high)
        };
        let unordered = (FIRST_CUT + 1..indices.len()).filter(may_cross).collect();
        Ok(Self { program, theta, indices, family, shape, slopes, void, unordered })
    }

    pub(crate) fn lines(&self, slopes: bool) -> usize {
        let each = if slopes { 3 + self.shape.slopes } else { 2 };
        self.program.lines() + self.indices.len() + self.shape.statistics * each
    }

    /// A row's cost, in units of some nanoseconds.
    pub fn cost(&self) -> usize {
        let integrates = self.family == Family::Unordered || self.shape.mixed;
        self.lines(false).div_ceil(32) * if integrates { 10 } else { 1 }
    }

    pub(crate) fn workspace<'a>(&self, width: usize, slopes: bool) -> Workspace<'a> {
        let mut indices = Sheet::new(self.indices.len(), width);
        for (line, index) in self.indices.iter().enumerate() {
            indices.line_mut(line).fill(index.fixed().unwrap_or(0.0));
        }
        let tables = Tables::new(indices, &self.shape, width, slopes);
        Workspace {
            registers: self.program.registers(width),
            tables,
            flaws: vec![0.0; width],
            flawed: false,
        }
    }

    pub(crate) fn curve(&self) -> Option<Curve> {
        let Family::Ordered { link, .. } = self.family else { return None };
        let mut tables = self.workspace(CURVE_POINTS.next_multiple_of(LANES), false).tables;
        Curve::new(link, &self.shape, &self.indices, &mut tables)
    }

    /// Everything for a block whose inputs are loaded.
    pub(crate) fn evaluate(&self, work: &mut Workspace, rows: usize) -> Tally {
        if let Err(fault) = self.program.run(&mut work.registers, rows) {
            return Tally { fault: Some(fault), ..Tally::default() };
        }
        if work.flawed || self.void {
            work.flaws.fill(if self.void { f64::NAN } else { 0.0 });
        }
        let (indices, flaws) = (&mut work.tables.indices, &mut work.flaws[..rows]);
        work.flawed = self.void;
        for (line, index) in self.indices.iter().enumerate() {
            if index.fixed().is_none() {
                index.evaluate(&work.registers, rows, indices, line);
                let values = &indices.line(line)[..rows];
                // One sum finds whether a block has anything that is not finite.
                if !inner(values, values).is_finite() {
                    flaws.iter_mut().zip(values).for_each(|(flaw, x)| *flaw += x * 0.0);
                    work.flawed = true;
                }
            }
        }
        let mut tally = Tally::default();
        for &cut in &self.unordered {
            let pairs = indices.line(cut - 1).iter().zip(indices.line(cut));
            for (flaw, (low, high)) in flaws.iter_mut().zip(pairs) {
                if low > high && *flaw == 0.0 {
                    (*flaw, tally.crossed) = (f64::NAN, tally.crossed + 1);
                }
            }
        }
        work.flawed |= tally.crossed > 0;
        if work.flawed {
            tally.nulls = flaws.iter().filter(|flaw| flaw.is_nan()).count();
            tally.fault = self.infinity(&work.registers, flaws);
        }
        self.family.evaluate(&self.shape, &work.registers, &mut work.tables, rows);
        tally
    }

    /// The first infinite input that left a row without a result.
    fn infinity(&self, registers: &Registers, flaws: &[f64]) -> Option<(usize, usize)> {
        let mut flawed = (0..flaws.len()).filter(|&row| flaws[row].is_nan());
        flawed.find_map(|row| {
            let mut inputs = self.program.numbers.iter().filter(|input| input.finite);
            let found = inputs.find(|input| registers.line(input.step)[row].is_infinite());
            found.map(|input| (input.step, row))
        })
    }
}
