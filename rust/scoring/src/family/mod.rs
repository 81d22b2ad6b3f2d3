//! The statistics of a row as functions of its indices, with their slopes in those indices.

mod curve;
mod interval;
mod mixture;
mod ordered;
mod unordered;

pub(crate) use curve::{CURVE_POINTS, Curve};
pub use interval::Moment;

use crate::index::Index;
use crate::program::{Program, Registers};
use crate::sheet::Sheet;
use mixedord_core::ahead::Ahead;
use mixedord_core::link::AnyLink;
use mixedord_core::{Result, require};
use std::sync::Arc;

// The indices of ordered and interval families. The latent outcome is the mean, plus a normal
// effect of this variance, plus the scale times an error.
const MEAN: usize = 0;
const LN_SCALE: usize = 1;
const VARIANCE: usize = 2;
pub(crate) const FIRST_CUT: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    /// Each index as it is.
    Linear,
    /// The exponential of each index.
    Exponential,
    /// The probability of each category, or of it and all below.
    Ordered { link: AnyLink, cumulative: bool },
    /// The probability that each index, plus its own standard normal error, is the largest.
    Unordered,
    /// A normal outcome between the bounds that two steps give. One that is not finite is open.
    Interval { moment: Moment, bounds: [usize; 2] },
}

pub(crate) struct Shape {
    pub statistics: usize,
    /// Lines of slopes for each statistic.
    pub slopes: usize,
    pub scaled: bool,
    pub mixed: bool,
}

/// What a family reads and writes, with a line for each index, statistic and slope.
pub(crate) struct Tables {
    pub indices: Sheet,
    pub values: Sheet,
    pub slopes: Sheet,
    /// A faster way to the values of an ordered family. It gives no slopes.
    pub curve: Option<Arc<Curve>>,
    /// Whether `values` are read through `Family::write` alone, and so need not be filled.
    pub deferred: bool,
    /// What the curve fetches while it computes.
    pub ahead: Ahead,
    places: curve::Places,
    has_slopes: bool,
    scratch: Sheet,
    rule: mixture::LogisticRule,
}

impl Tables {
    pub fn new(indices: Sheet, shape: &Shape, width: usize, has_slopes: bool) -> Self {
        let slopes = if has_slopes { shape.statistics * shape.slopes } else { 0 };
        let mut scratch = Sheet::new(3 * (shape.statistics + curve::GROUP), width);
        scratch.line_mut(ordered::ONE).fill(-0.0);
        Self {
            indices,
            values: Sheet::new(shape.statistics, width),
            slopes: Sheet::new(slopes, width),
            curve: None,
            deferred: false,
            ahead: Ahead::default(),
            places: curve::Places::default(),
            has_slopes,
            scratch,
            rule: mixture::LogisticRule::default(),
        }
    }
}

impl Family {
    pub(crate) fn shape(self, indices: &[Index], program: &Program) -> Result<Shape> {
        let count = indices.len();
        let (fits, statistics, slopes) = match self {
            Self::Linear | Self::Exponential => (count > 0, count, 1),
            Self::Ordered { .. } => (count > FIRST_CUT, count.saturating_sub(2), FIRST_CUT + 2),
            Self::Unordered => (count > 1, count, count),
            Self::Interval { bounds, .. } => {
                bounds.iter().try_for_each(|&step| program.check_number(step))?;
                (count == FIRST_CUT, 1, FIRST_CUT)
            }
        };
        require(fits, "The number of indices does not suit the family.")?;
        let has = |index: usize| self.is_latent() && !indices[index].is_empty();
        Ok(Shape { statistics, slopes, scaled: has(LN_SCALE), mixed: has(VARIANCE) })
    }

    fn is_latent(self) -> bool {
        matches!(self, Self::Ordered { .. } | Self::Interval { .. })
    }

    /// The index that a statistic's slope at `place` is taken in.
    pub(crate) fn index(self, shape: &Shape, statistic: usize, place: usize) -> Option<usize> {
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

    /// For each row, the change in an index over which the statistics bend.
    pub(crate) fn units(self, shape: &Shape, indices: &Sheet, index: usize, to: &mut [f64]) {
        if !self.is_latent() || index == LN_SCALE {
            return to.fill(1.0);
        }
        for (row, to) in to.iter_mut().enumerate() {
            let own = if shape.scaled { (2.0 * indices.line(LN_SCALE)[row]).exp() } else { 1.0 };
            let total = own + indices.line(VARIANCE)[row];
            *to = if index == VARIANCE { total } else { total.sqrt() };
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
                    values.copy_from_slice(&tables.indices.line(line)[..rows]);
                    if self == Self::Exponential {
                        values.iter_mut().for_each(|x| *x = x.exp());
                    }
                    if tables.has_slopes {
                        for (slope, &x) in tables.slopes.line_mut(line).iter_mut().zip(&*values) {
                            *slope = if self == Self::Linear { 1.0 } else { x };
                        }
                    }
                }
            }
            Self::Ordered { link, cumulative } => {
                ordered::evaluate(link, cumulative, shape, tables, rows)
            }
            Self::Unordered => unordered::evaluate(shape.statistics, tables, rows),
            Self::Interval { moment, bounds } => {
                interval::evaluate(moment, bounds, from, tables, rows)
            }
        }
    }
}
