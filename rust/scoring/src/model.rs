//! A program, its linear predictors and their statistics, for a block of rows.

use crate::buffer::Buffer;
use crate::linear_predictor::{LinearPredictor, Term, inner};
use crate::program::{Program, Registers};
use crate::statistic::{
    CURVE_POINTS, Curve, FIRST_CUT, Shape, StatisticKind, Tables, UtilityError,
};
use crate::transform::{DerivativeLines, MeanScore, take_logarithms};
use mixedord_core::lanes::LANES;
use mixedord_core::{Result, require};

/// All that turns input columns into statistics.
pub struct Model {
    pub(crate) program: Program,
    pub(crate) scoring_params: Vec<f64>,
    pub(crate) predictors: Vec<LinearPredictor>,
    pub(crate) kind: StatisticKind,
    pub(crate) shape: Shape,
    /// For each statistic, the line of `Tables::derivatives` and the linear predictor of each
    /// derivative that counts.
    pub(crate) derivatives: DerivativeLines,
    mean_score: Option<MeanScore>,
    in_logarithms: bool,
    /// Whether any linear predictor that is the same on all rows is not finite.
    never_finite: bool,
    /// The cutpoints, but for the first, that may lie below the one before.
    unordered: Vec<usize>,
}

/// What a pass met with.
#[derive(Clone, Copy, Default)]
pub struct RowCounts {
    /// Rows with no result, for whatever reason.
    pub nulls: usize,
    /// Rows whose cutpoints are out of order.
    pub crossed: usize,
    /// The largest estimated error of an integral, or zero if all are accurate.
    pub inaccuracy: f64,
    /// The step and the row of a refused value. The results are then incomplete.
    pub fault: Option<(usize, usize)>,
}

impl RowCounts {
    /// Take in the counts of later rows, which start at `row`.
    pub(crate) fn add(&mut self, later: Self, row: usize) {
        self.nulls += later.nulls;
        self.crossed += later.crossed;
        self.inaccuracy = self.inaccuracy.max(later.inaccuracy);
        self.fault = self.fault.or(later.fault.map(|(step, at)| (step, row + at)));
    }
}

pub(crate) struct Workspace<'a> {
    pub registers: Registers<'a>,
    pub tables: Tables,
    /// NaN on the rows that have no result, else zero.
    pub null_marks: Vec<f64>,
    /// Whether any of those may be NaN.
    pub has_nulls: bool,
}

impl Model {
    /// `predictors` holds the terms of each linear predictor, in the order that `kind` expects.
    pub fn new(
        program: Program,
        scoring_params: Vec<f64>,
        predictors: Vec<Vec<Term>>,
        kind: StatisticKind,
    ) -> Result<Self> {
        let predictors = predictors
            .into_iter()
            .map(|terms| LinearPredictor::new(terms, &program, &scoring_params));
        let predictors = predictors.collect::<Result<Vec<_>>>()?;
        let shape = kind.shape(&predictors, &program)?;
        let derivatives = (0..shape.statistics).map(|statistic| {
            let lines = (0..shape.derivatives).filter_map(|place| {
                let predictor = kind.predictor(&shape, statistic, place)?;
                (!predictors[predictor].is_empty())
                    .then_some((statistic * shape.derivatives + place, predictor))
            });
            lines.collect()
        });
        let derivatives = derivatives.collect();
        let never_finite =
            predictors.iter().filter_map(LinearPredictor::fixed).any(|value| !value.is_finite());
        let may_cross = |&cut: &usize| {
            let pair = predictors[cut - 1].fixed().zip(predictors[cut].fixed());
            matches!(kind, StatisticKind::Ordered { .. })
                && pair.is_none_or(|(low, high)| low > high)
        };
        let unordered = (FIRST_CUT + 1..predictors.len()).filter(may_cross).collect();
        Ok(Self {
            program,
            scoring_params,
            predictors,
            kind,
            shape,
            derivatives,
            mean_score: None,
            in_logarithms: false,
            never_finite,
            unordered,
        })
    }

    /// The model whose one statistic is the mean of these scores. This one's statistics must be
    /// the probabilities of all the outcomes.
    pub fn scored(mut self, scores: &[f64]) -> Result<Self> {
        let fits = scores.len() == self.statistics() && !self.is_transformed();
        require(fits, "Each outcome needs one score.")?;
        let predictors = self.predictors.len();
        self.mean_score = Some(MeanScore::new(scores, predictors, &mut self.derivatives));
        Ok(self)
    }

    /// The model of the statistics' logarithms, whose slopes are elasticities.
    pub fn in_logarithms(self) -> Self {
        Self { in_logarithms: true, ..self }
    }

    pub(crate) fn is_transformed(&self) -> bool {
        self.mean_score.is_some() || self.in_logarithms
    }

    /// How many statistics a row has.
    pub(crate) fn statistics(&self) -> usize {
        self.derivatives.len()
    }

    pub(crate) fn lines(&self, derivatives: bool) -> usize {
        let each = if derivatives { 3 + self.shape.derivatives } else { 2 };
        self.program.lines() + self.predictors.len() + self.shape.statistics * each
    }

    /// A row's cost, in units of some nanoseconds.
    pub fn cost(&self) -> usize {
        let nodes = match (self.kind, self.shape.mixed) {
            // Each outcome multiplies the nodes, until they reach their limit.
            (StatisticKind::Unordered { outcomes, .. }, true) => 8usize.pow(outcomes.min(6) as u32),
            (StatisticKind::Unordered { error: UtilityError::Normal, .. }, _) | (_, true) => 10,
            _ => 1,
        };
        self.lines(false).div_ceil(32) * nodes
    }

    pub(crate) fn workspace<'a>(&self, width: usize, derivatives: bool) -> Workspace<'a> {
        let mut predictors = Buffer::new(self.predictors.len(), width);
        for (line, predictor) in self.predictors.iter().enumerate() {
            predictors.line_mut(line).fill(predictor.fixed().unwrap_or(0.0));
        }
        let tables = Tables::new(predictors, &self.shape, width, derivatives);
        Workspace {
            registers: self.program.registers(width),
            tables,
            null_marks: vec![0.0; width],
            has_nulls: false,
        }
    }

    pub(crate) fn curve(&self) -> Option<Curve> {
        let StatisticKind::Ordered { link, .. } = self.kind else { return None };
        let mut tables = self.workspace(CURVE_POINTS.next_multiple_of(LANES), false).tables;
        Curve::new(link, &self.shape, &self.predictors, &mut tables)
    }

    /// Everything for a block whose inputs are loaded.
    pub(crate) fn evaluate(&self, work: &mut Workspace, rows: usize) -> RowCounts {
        if let Err(fault) = self.program.run(&mut work.registers, rows) {
            return RowCounts { fault: Some(fault), ..RowCounts::default() };
        }
        if work.has_nulls || self.never_finite {
            work.null_marks.fill(if self.never_finite { f64::NAN } else { 0.0 });
        }
        let predictors = &mut work.tables.predictors;
        let null_marks = &mut work.null_marks[..rows];
        work.has_nulls = self.never_finite;
        for (line, predictor) in self.predictors.iter().enumerate() {
            if predictor.fixed().is_none() {
                predictor.evaluate(&work.registers, rows, predictors, line);
                let values = &predictors.line(line)[..rows];
                // One sum finds whether a block has anything that is not finite.
                if !inner(values, values).is_finite() {
                    null_marks
                        .iter_mut()
                        .zip(values)
                        .for_each(|(null_mark, x)| *null_mark += x * 0.0);
                    work.has_nulls = true;
                }
            }
        }
        let mut counts = RowCounts::default();
        for &cut in &self.unordered {
            let pairs = predictors.line(cut - 1).iter().zip(predictors.line(cut));
            for (null_mark, (low, high)) in null_marks.iter_mut().zip(pairs) {
                if low > high && *null_mark == 0.0 {
                    *null_mark = f64::NAN;
                    counts.crossed += 1;
                }
            }
        }
        work.has_nulls |= counts.crossed > 0;
        if work.has_nulls {
            counts.nulls = null_marks.iter().filter(|null_mark| null_mark.is_nan()).count();
            counts.fault = self.infinity(&work.registers, null_marks);
        }
        self.evaluate_statistics(work, rows);
        counts.inaccuracy = work.tables.inaccuracy;
        counts
    }

    /// The statistics of a block whose linear predictors are in place.
    pub(crate) fn evaluate_statistics(&self, work: &mut Workspace, rows: usize) {
        self.kind.evaluate(&self.shape, &work.registers, &mut work.tables, rows);
        if let Some(mean_score) = &self.mean_score {
            mean_score.apply(&mut work.tables, rows);
        }
        if self.in_logarithms {
            take_logarithms(&self.derivatives, &mut work.tables, rows);
        }
    }

    /// The first infinite input that left a row without a result.
    fn infinity(&self, registers: &Registers, null_marks: &[f64]) -> Option<(usize, usize)> {
        let mut null_rows = (0..null_marks.len()).filter(|&row| null_marks[row].is_nan());
        null_rows.find_map(|row| {
            let mut inputs = self.program.numbers.iter().filter(|input| input.finite);
            let found = inputs.find(|input| registers.line(input.step)[row].is_infinite());
            found.map(|input| (input.step, row))
        })
    }
}
