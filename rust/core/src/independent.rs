//! The likelihood of independent rows, for any model of one row.
//!
//! Its derivatives are equation 15 of docs/methods.md.

use crate::Result;
use crate::design::Parts;
use crate::likelihood::{Likelihood, Query, Sums, Want, pair, task_count};
use crate::products::BLOCK;
use crate::run::{Run, pieces};
use std::ops::Range;
use std::sync::Arc;

/// Each row's log probability and its derivatives in the linear predictors, over a range of rows.
#[derive(Default)]
pub struct Terms {
    pub value: Vec<f64>,
    /// By linear predictor.
    pub first: Vec<Vec<f64>>,
    /// By `pair` of linear predictors.
    pub second: Vec<Vec<f64>>,
    /// Twice in the predictors that random effects shift, and once in each.
    pub third: Vec<Vec<f64>>,
}

impl Terms {
    /// With no rows yet.
    pub fn new(predictors: usize) -> Self {
        let each = vec![Vec::new(); predictors];
        let pairs = vec![Vec::new(); pair(predictors, 0)];
        Self { value: Vec::new(), first: each.clone(), second: pairs, third: each }
    }

    /// Keep the first `rows` of every column.
    #[inline]
    pub fn truncate(&mut self, rows: usize) {
        self.value.truncate(rows);
        for columns in [&mut self.first, &mut self.second, &mut self.third] {
            columns.iter_mut().for_each(|column| column.truncate(rows));
        }
    }
}

/// A row's probability as a function of a few linear predictors.
pub trait RowModel: Send + Sync {
    type Scratch: Default + Sync;

    fn rows(&self) -> usize;

    fn predictors(&self) -> usize;

    fn parts(&self) -> &Parts;

    /// The cost of one row, in evaluations of a link.
    fn nodes(&self) -> usize {
        1
    }

    /// Fill `terms` as far as `want` needs, or return false if `kernel_params` is impossible.
    fn terms(
        &self,
        query: &Query,
        rows: Range<usize>,
        scratch: &mut Self::Scratch,
        terms: &mut Terms,
    ) -> bool;
}

/// The sum of the rows' log probabilities. Its units are the rows.
pub struct Independent<M> {
    pub model: Arc<M>,
    /// Use one block of rows in this many. Above 1 it gives cheap starting values.
    pub thinning: usize,
}

impl<M: RowModel> Independent<M> {
    fn task(&self, query: &Query, blocks: &[Range<usize>], run: Run) -> Result<Sums> {
        let parts = self.model.parts();
        let mut sums = Sums::zero(parts.size, query.want);
        let mut scratch = M::Scratch::default();
        let mut terms = Terms::new(self.model.predictors());
        for rows in blocks {
            run.check()?;
            if !self.model.terms(query, rows.clone(), &mut scratch, &mut terms) {
                return Ok(Sums::impossible(parts.size, query.want));
            }
            if query.scores.is_some() {
                parts.push_scores(rows.clone(), &terms.first, &mut sums.scores);
            }
            if let Some(multipliers) = query.multipliers {
                for column in
                    terms.first.iter_mut().chain(&mut terms.second).chain([&mut terms.value])
                {
                    column.iter_mut().zip(&multipliers[rows.clone()]).for_each(|(x, by)| *x *= by);
                }
            }
            sums.value += crate::lanes::sum(&terms.value);
            if query.want >= Want::Gradient {
                parts.add_gradient(rows.clone(), &terms.first, &mut sums.gradient);
            }
            if query.want == Want::Hessian {
                parts.add_hessian(rows.clone(), &terms.second, &mut sums.hessian);
            }
        }
        Ok(sums)
    }
}

impl<M: RowModel> Likelihood for Independent<M> {
    fn size(&self) -> usize {
        self.model.parts().size
    }

    fn units(&self) -> usize {
        self.model.rows()
    }

    fn work(&self) -> usize {
        // A row's share of the products costs about as much as four nodes.
        self.model.rows() * (self.model.nodes() + 4) / self.thinning.max(1)
    }

    fn sum(&self, query: &Query, _state: &mut [f64], run: Run) -> Result<Sums> {
        let blocks: Vec<_> =
            pieces(query.units(self), BLOCK).step_by(self.thinning.max(1)).collect();
        let share = blocks.len().div_ceil(task_count(self.work(), self.size())).max(1);
        let sums =
            run.map(blocks.chunks(share).collect(), |blocks| self.task(query, blocks, run))?;
        Ok(Sums::total(sums, self.size(), query.want))
    }
}
