//! The row model of unordered outcomes. Each outcome has a utility, its eta plus an independent
//! error, and the highest is chosen.
//!
//! The linear predictors are the etas of all outcomes but the base, which is numbered last.
//!
//! This is equation 5 of docs/methods.md.

mod few_rivals;
pub(crate) mod logit;
pub(crate) mod probit;
mod stepping;

use crate::design::{Design, Parts};
use crate::independent::{RowModel, Terms};
use crate::lanes::{LANES, V, level, ln, load, splat};
use crate::likelihood::{Query, Want, pair};
use crate::prepared::whole;
use crate::shared::Shared;
use crate::{Error, Result, require};
use fearless_simd::{dispatch, prelude::*};
use probit::Probit;
use std::ops::Range;
use std::sync::Arc;

/// A row's Hessian grows with the square of this.
const MOST_OUTCOMES: usize = 100;
/// Parameters count as impossible beyond this, where powers of a row's terms could overflow.
const FARTHEST: f64 = 1e50;

/// The distribution of the utilities' errors.
pub enum Errors {
    /// Standard Gumbel.
    Logit,
    /// Normal.
    Probit(Probit),
}

impl Errors {
    /// The probit's errors have the standard deviation `sigma`. Its rule has `points` Laguerre
    /// nodes, or without them is accurate at any parameters.
    pub fn named(link: &str, outcomes: usize, sigma: f64, points: Option<usize>) -> Result<Self> {
        require((2..=MOST_OUTCOMES).contains(&outcomes), "There must be 2 to 100 outcomes.")?;
        match link {
            "probit" => Ok(Self::Probit(Probit::new(outcomes, sigma, points)?)),
            "logit" if sigma == 1.0 && points.is_none() => Ok(Self::Logit),
            _ => Err(Error::Invalid(format!("There is no such multinomial {link:?} model."))),
        }
    }
}

/// One design serves every outcome but the base, each with its own coefficients.
pub struct Multinomial {
    pub(crate) errors: Errors,
    parts: Parts,
    /// Known parts of the etas: none, or one for each.
    offsets: Vec<Shared<f64>>,
    pub(crate) chosen: Shared<u32>,
    /// Powers of the rows' probabilities.
    pub(crate) weights: Option<Shared<f64>>,
    /// How many outcomes a row did not choose, which is also the number of linear predictors.
    pub(crate) rivals: usize,
}

/// A range of rows at given parameters and no random effects. The columns end in harmless rows, so
/// that a whole vector can be read from any real one.
#[derive(Default)]
pub struct Utilities {
    pub(crate) rows: Range<usize>,
    /// By outcome. The base's are zero.
    pub(crate) etas: Vec<Vec<f64>>,
    pub(crate) chosen: Vec<f64>,
    pub(crate) weight: Vec<f64>,
    /// The exponentials of the etas but the base's, if the rows have been `factored`.
    pub(crate) odds: Vec<Vec<f64>>,
    pub(crate) factored: bool,
}

/// A probability `factor * e^exponent`, whose factor is a positive, normal number.
#[derive(Clone, Copy)]
pub(crate) struct Probability<S: Simd> {
    pub factor: V<S>,
    pub exponent: V<S>,
}

/// A vector of rows, or one row at a vector of nodes, with the derivatives of its log probability.
pub(crate) struct Choice<'a, S: Simd> {
    pub etas: &'a mut [V<S>],
    /// By linear predictor.
    pub first: &'a mut [V<S>],
    /// By `pair` of linear predictors.
    pub second: &'a mut [V<S>],
    /// A symmetric W by `pair`, and then the derivative of trace(W `second`) in each predictor.
    pub leverage: &'a mut [V<S>],
    pub third: &'a mut [V<S>],
    pub scratch: &'a mut [V<S>],
}

/// The next `count` entries of `room`.
#[inline(always)]
fn take<'a, T>(room: &mut &'a mut [T], count: usize) -> &'a mut [T] {
    let taken;
    (taken, *room) = std::mem::take(room).split_at_mut(count);
    taken
}

/// How many derivatives of a row's log probability are wanted.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Order {
    Value,
    Second,
    Third,
}

impl Multinomial {
    /// `errors` were made for this many `outcomes`.
    pub fn new(
        errors: Errors,
        design: Arc<Design>,
        chosen: Shared<u32>,
        outcomes: usize,
        offsets: Vec<Shared<f64>>,
        weights: Option<Shared<f64>>,
    ) -> Result<Self> {
        require((2..=MOST_OUTCOMES).contains(&outcomes), "There must be 2 to 100 outcomes.")?;
        require(chosen.iter().all(|&k| (k as usize) < outcomes), "No such outcome.")?;
        require([0, outcomes - 1].contains(&offsets.len()), "Each eta needs one offset.")?;
        let full = offsets.iter().chain(&weights).all(|column| column.len() == chosen.len());
        require(full, "A column has the wrong length.")?;
        let designs = (0..outcomes - 1).map(|predictor| (predictor, design.clone())).collect();
        let parts = Parts::new(chosen.len(), designs)?;
        Ok(Self { errors, parts, offsets, chosen, weights, rivals: outcomes - 1 })
    }

    /// Fill `out`, or return false if a utility is absurdly large.
    pub(crate) fn utilities(
        &self,
        kernel_params: &[f64],
        rows: Range<usize>,
        out: &mut Utilities,
    ) -> bool {
        let padded = rows.len().next_multiple_of(LANES) + LANES;
        out.rows = rows.clone();
        out.factored = false;
        out.etas.resize(self.rivals + 1, Vec::new());
        let mut possible = true;
        for (predictor, eta) in out.etas.iter_mut().enumerate() {
            eta.clear();
            eta.extend_from_slice(
                self.offsets.get(predictor).map_or(&[], |all| &all[rows.clone()]),
            );
            eta.resize(padded, 0.0);
            self.parts.apply(predictor, kernel_params, rows.clone(), &mut eta[..rows.len()]);
            possible &= eta.iter().fold(true, |all, x| all & (x.abs() < FARTHEST));
        }
        out.chosen.clear();
        out.chosen.extend(self.chosen[rows.clone()].iter().map(|&code| f64::from(code)));
        out.chosen.resize(padded, 0.0);
        out.weight.clear();
        out.weight.extend_from_slice(self.weights.as_ref().map_or(&[], |all| &all[rows]));
        out.weight.resize(padded, 1.0);
        possible
    }

    /// How many vectors a `Choice` takes.
    pub(crate) fn room(&self) -> usize {
        let scratch = match &self.errors {
            Errors::Logit => 0,
            Errors::Probit(probit) => probit.scratch(self.rivals),
        };
        3 * self.rivals + 2 * pair(self.rivals, 0) + scratch
    }

    #[inline(always)]
    pub(crate) fn choice<S: Simd>(rivals: usize, mut room: &mut [V<S>]) -> Choice<'_, S> {
        let pairs = pair(rivals, 0);
        Choice {
            etas: take(&mut room, rivals),
            first: take(&mut room, rivals),
            second: take(&mut room, pairs),
            leverage: take(&mut room, pairs),
            third: take(&mut room, rivals),
            scratch: room,
        }
    }

    /// The terms of `rows`, which lie within those of `at`, with `shifts` added to the etas. The
    /// third order needs each row's `leverage`.
    pub(crate) fn derive_rows(
        &self,
        at: &Utilities,
        rows: Range<usize>,
        shifts: &[Vec<f64>],
        (order, leverage): (Order, &[Vec<f64>]),
        out: &mut Terms,
    ) {
        let local = rows.start - at.rows.start..rows.end - at.rows.start;
        // Whole vectors are written, and the lanes past the last row are then cut off.
        out.truncate(0);
        dispatch!(level(), simd => {
            let mut room = vec![splat(simd, 0.0); self.room()];
            let choice = &mut Self::choice(self.rivals, &mut room);
            for (i, row) in local.step_by(LANES).enumerate().map(|(i, row)| (i * LANES, row)) {
                for (eta, column) in choice.etas.iter_mut().zip(&at.etas) {
                    *eta = whole(simd, column, row);
                }
                for (eta, shift) in choice.etas.iter_mut().zip(shifts) {
                    *eta += load(simd, &shift[i..]);
                }
                for (to, column) in choice.leverage.iter_mut().zip(leverage) {
                    *to = load(simd, &column[i..]);
                }
                let chosen = whole(simd, &at.chosen, row);
                let prob = match &self.errors {
                    Errors::Logit => logit::derive(chosen, order, choice),
                    Errors::Probit(probit) => probit.derive(chosen, order, choice),
                };
                let weight = whole(simd, &at.weight, row);
                out.value.extend_from_slice(((ln(prob.factor) + prob.exponent) * weight).as_array());
                if order >= Order::Second {
                    append(choice.first, weight, &mut out.first);
                    append(choice.second, weight, &mut out.second);
                }
                if order == Order::Third {
                    append(choice.third, weight, &mut out.third);
                }
            }
        });
        out.truncate(rows.len());
    }
}

#[inline(always)]
fn append<S: Simd>(vectors: &[V<S>], weight: V<S>, columns: &mut [Vec<f64>]) {
    for (&vector, column) in vectors.iter().zip(columns) {
        column.extend_from_slice((vector * weight).as_array());
    }
}

impl RowModel for Multinomial {
    type Scratch = Utilities;

    fn rows(&self) -> usize {
        self.chosen.len()
    }

    fn predictors(&self) -> usize {
        self.rivals
    }

    fn parts(&self) -> &Parts {
        &self.parts
    }

    fn nodes(&self) -> usize {
        match &self.errors {
            Errors::Logit => self.rivals,
            Errors::Probit(probit) => probit.cost(self.rivals),
        }
    }

    fn terms(
        &self,
        query: &Query,
        rows: Range<usize>,
        at: &mut Utilities,
        out: &mut Terms,
    ) -> bool {
        let possible = self.utilities(query.kernel_params, rows.clone(), at);
        if possible {
            let order = if query.want == Want::Value { Order::Value } else { Order::Second };
            self.derive_rows(at, rows, &[], (order, &[]), out);
        }
        possible
    }
}
