//! The statistics of a row as functions of its linear predictors, with their derivatives.

mod curve;
mod effects_rule;
mod interval;
mod mixture;
mod ordered;
mod quasi_random;
mod unordered;

pub(crate) use curve::{CURVE_POINTS, Curve};
pub use interval::Moment;
pub(crate) use unordered::NUDGE;
pub use unordered::UtilityError;

use crate::buffer::Buffer;
use crate::linear_predictor::LinearPredictor;
use crate::program::{Program, Registers};
use mixedord_core::likelihood::pair;
use mixedord_core::link::AnyLink;
use mixedord_core::prefetch::Prefetcher;
use mixedord_core::{Result, require};
use std::sync::Arc;

// The linear predictors of ordered and interval statistics. The latent outcome is the mean, plus a
// normal effect of this variance, plus the scale times an error.
const MEAN: usize = 0;
const LN_SCALE: usize = 1;
const VARIANCE: usize = 2;
pub(crate) const FIRST_CUT: usize = 3;

/// A log scale is held within this, so that the squared scale and its reciprocal stay finite.
const MOST_LN_SCALE: f64 = 300.0;

/// How the statistics follow from the linear predictors.
#[derive(Clone, Copy, PartialEq)]
pub enum StatisticKind {
    /// Each linear predictor as it is.
    Linear,
    /// The exponential of each linear predictor.
    Exponential,
    /// The probability of each category, or of it and all below.
    Ordered { link: AnyLink, cumulative: bool },
    /// The probability that each of the first linear predictors, plus its own error, is the
    /// largest. Any others are the covariance, by `pair`, of normal effects that add to those.
    Unordered { error: UtilityError, outcomes: usize },
    /// A normal outcome between the bounds that two steps give. One that is not finite is open.
    Interval { moment: Moment, bounds: [usize; 2] },
}

pub(crate) struct Shape {
    pub statistics: usize,
    /// Lines of derivatives for each statistic.
    pub derivatives: usize,
    pub scaled: bool,
    pub mixed: bool,
}

/// What a kind of statistic reads and writes, with a line for each linear predictor, statistic and
/// derivative.
pub(crate) struct Tables {
    pub predictors: Buffer,
    pub values: Buffer,
    pub derivatives: Buffer,
    /// A faster way to the values of an ordered kind of statistic. It gives no derivatives.
    pub curve: Option<Arc<Curve>>,
    /// Whether `values` are read through `StatisticKind::write` alone, and so need not be filled.
    pub deferred: bool,
    /// What the curve fetches while it computes.
    pub ahead: Prefetcher,
    pub has_derivatives: bool,
    /// A linear predictor that `is_nudged`, and that counts as larger by `NUDGE`.
    pub nudged: Option<usize>,
    /// The largest estimated error of a statistic in the block, or zero if all are accurate.
    pub inaccuracy: f64,
    places: curve::Places,
    scratch: Buffer,
    rule: mixture::LogisticRule,
    effects_rule: effects_rule::EffectsRule,
}

impl Tables {
    /// For blocks of `width` rows.
    pub fn new(predictors: Buffer, shape: &Shape, width: usize, has_derivatives: bool) -> Self {
        let derivatives = if has_derivatives { shape.statistics * shape.derivatives } else { 0 };
        let mut scratch = Buffer::new(3 * (shape.statistics + curve::GROUP), width);
        scratch.line_mut(ordered::ONE).fill(-0.0);
        Self {
            predictors,
            values: Buffer::new(shape.statistics, width),
            derivatives: Buffer::new(derivatives, width),
            curve: None,
            deferred: false,
            ahead: Prefetcher::default(),
            places: curve::Places::default(),
            has_derivatives,
            nudged: None,
            inaccuracy: 0.0,
            scratch,
            rule: mixture::LogisticRule::default(),
            effects_rule: effects_rule::EffectsRule::default(),
        }
    }
}

impl StatisticKind {
    pub(crate) fn shape(self, predictors: &[LinearPredictor], program: &Program) -> Result<Shape> {
        let count = predictors.len();
        let (fits, statistics, derivatives) = match self {
            Self::Linear | Self::Exponential => (count > 0, count, 1),
            Self::Ordered { .. } => (count > FIRST_CUT, count.saturating_sub(2), FIRST_CUT + 2),
            Self::Unordered { outcomes, .. } => {
                let fits = (2..=count).contains(&outcomes)
                    && [0, pair(outcomes, 0)].contains(&(count - outcomes))
                    && (count == outcomes || outcomes <= 1 + quasi_random::MOST_DIMENSIONS);
                (fits, outcomes, count)
            }
            Self::Interval { bounds, .. } => {
                bounds.iter().try_for_each(|&step| program.check_number(step))?;
                (count == FIRST_CUT, 1, FIRST_CUT)
            }
        };
        require(fits, "The number of linear predictors does not suit the kind of statistic.")?;
        let has = |predictor: usize| self.is_latent() && !predictors[predictor].is_empty();
        let has_covariance = matches!(self, Self::Unordered { outcomes, .. } if outcomes < count);
        let mixed = has(VARIANCE) || has_covariance;
        Ok(Shape { statistics, derivatives, scaled: has(LN_SCALE), mixed })
    }

    fn is_latent(self) -> bool {
        matches!(self, Self::Ordered { .. } | Self::Interval { .. })
    }

    /// The linear predictor that a statistic's derivative at `place` is taken in.
    pub(crate) fn predictor(self, shape: &Shape, statistic: usize, place: usize) -> Option<usize> {
        match self {
            Self::Linear | Self::Exponential => Some(statistic),
            // The cutpoint below the category, then the one above.
            Self::Ordered { cumulative, .. } if place == FIRST_CUT => {
                (statistic > 0 && !cumulative).then(|| FIRST_CUT + statistic - 1)
            }
            Self::Ordered { .. } if place > FIRST_CUT => {
                (statistic + 1 < shape.statistics).then_some(FIRST_CUT + statistic)
            }
            _ => Some(place),
        }
    }

    /// Whether a numerical derivative in this linear predictor must come from `Tables::nudged`.
    pub(crate) fn is_nudged(self, predictor: usize) -> bool {
        matches!(self, Self::Unordered { outcomes, .. } if predictor >= outcomes)
    }

    /// For each row, the change in a linear predictor over which the statistics curve.
    pub(crate) fn units(
        self,
        shape: &Shape,
        predictors: &Buffer,
        predictor: usize,
        to: &mut [f64],
    ) {
        if !self.is_latent() || predictor == LN_SCALE {
            return to.fill(1.0);
        }
        for (row, to) in to.iter_mut().enumerate() {
            let own = if shape.scaled { (2.0 * predictors.line(LN_SCALE)[row]).exp() } else { 1.0 };
            let total = own + predictors.line(VARIANCE)[row];
            *to = if predictor == VARIANCE { total } else { total.sqrt() };
        }
    }

    /// One statistic of a block that has been evaluated.
    #[inline]
    pub(crate) fn write(self, shape: &Shape, statistic: usize, tables: &Tables, to: &mut [f64]) {
        match self {
            Self::Ordered { cumulative, .. } if tables.deferred => {
                ordered::write(cumulative, shape, statistic, &tables.scratch, to)
            }
            _ => to.copy_from_slice(&tables.values.line(statistic)[..to.len()]),
        }
    }

    pub(crate) fn evaluate(
        self,
        shape: &Shape,
        from: &Registers,
        tables: &mut Tables,
        rows: usize,
    ) {
        match self {
            Self::Linear | Self::Exponential => {
                for line in 0..shape.statistics {
                    let values = &mut tables.values.line_mut(line)[..rows];
                    values.copy_from_slice(&tables.predictors.line(line)[..rows]);
                    if self == Self::Exponential {
                        values.iter_mut().for_each(|x| *x = x.exp());
                    }
                    if tables.has_derivatives {
                        for (derivative, &x) in
                            tables.derivatives.line_mut(line).iter_mut().zip(&*values)
                        {
                            *derivative = if self == Self::Linear { 1.0 } else { x };
                        }
                    }
                }
            }
            Self::Ordered { link, cumulative } => {
                ordered::evaluate(link, cumulative, shape, tables, rows)
            }
            Self::Unordered { error, .. } => unordered::evaluate(error, shape, tables, rows),
            Self::Interval { moment, bounds } => {
                interval::evaluate(moment, bounds, from, tables, rows)
            }
        }
    }
}
