//! A linear predictor: a number for each row that is linear in the parameters, such as x b or
//! z' Sigma z.

use crate::buffer::Buffer;
use crate::program::{Program, Registers};
use fearless_simd::{dispatch, prelude::*};
use mixedord_core::lanes::{self, dot};
use mixedord_core::products::add_columns;
use mixedord_core::{Result, require};
use std::array::from_fn;

/// The step `value` times one parameter: the only one of `positions`, or the one that the code
/// from step `cell` picks. A factor of any size is one term.
#[derive(Clone)]
pub struct Term {
    pub value: usize,
    pub cell: Option<usize>,
    pub positions: Vec<usize>,
}

pub(crate) struct LinearPredictor {
    pub terms: Vec<Term>,
    // The terms again, with the parameters' values put in.
    constant: f64,
    dense: Vec<(usize, f64)>,
    coded: Vec<(usize, usize, Vec<f64>)>,
}

impl LinearPredictor {
    /// The sum of `terms` at these parameters.
    pub fn new(terms: Vec<Term>, program: &Program, scoring_params: &[f64]) -> Result<Self> {
        let mut constant = 0.0;
        let mut dense = Vec::new();
        let mut coded = Vec::new();
        for Term { value, cell, positions } in &terms {
            program.check_number(*value)?;
            let codes = cell.map_or(Ok(1), |cell| program.slot(cell).map(|slot| slot.count + 2))?;
            let fits = positions.len() == codes as usize
                && positions.iter().all(|&p| p < scoring_params.len());
            require(fits, "A term needs a parameter for each code.")?;
            match (cell, program.value(*value)) {
                (Some(cell), _) => coded.push((
                    *value,
                    *cell,
                    positions.iter().map(|&p| scoring_params[p]).collect(),
                )),
                (None, Some(value)) => constant += value * scoring_params[positions[0]],
                (None, None) => dense.push((*value, scoring_params[positions[0]])),
            }
        }
        Ok(Self { terms, constant, dense, coded })
    }

    /// Whether it has no terms, and so is zero.
    pub fn is_empty(&self) -> bool {
        self.terms.is_empty()
    }

    /// Its value, if that is the same on every row.
    pub fn fixed(&self) -> Option<f64> {
        (self.dense.is_empty() && self.coded.is_empty()).then_some(self.constant)
    }

    /// Write its value on each of `rows` to one line.
    pub fn evaluate(&self, from: &Registers, rows: usize, to: &mut Buffer, line: usize) {
        dispatch!(lanes::level(), simd => self.dense_part(simd, from, rows, to, line));
        for (value, cell, coefficients) in &self.coded {
            let terms = from.line(*value).iter().zip(from.codes.line(*cell));
            for (to, (value, &code)) in to.line_mut(line)[..rows].iter_mut().zip(terms) {
                *to += value * coefficients[code as usize];
            }
        }
    }

    #[inline(always)]
    fn dense_part<S: Simd>(
        &self,
        simd: S,
        from: &Registers,
        rows: usize,
        to: &mut Buffer,
        line: usize,
    ) {
        let to = to.packs_mut(line, rows).as_flattened_mut();
        to.fill(self.constant);
        let mut terms = &self.dense[..];
        while !terms.is_empty() {
            terms = match terms.len() {
                8.. => add_terms::<_, 8>(simd, terms, from, to),
                4.. => add_terms::<_, 4>(simd, terms, from, to),
                2.. => add_terms::<_, 2>(simd, terms, from, to),
                _ => add_terms::<_, 1>(simd, terms, from, to),
            };
        }
    }

    /// Add the gradient of the sum over rows of `weights` times this linear predictor.
    pub fn add_gradient(&self, from: &Registers, weights: &[f64], gradient: &mut [f64]) {
        for Term { value, cell, positions } in &self.terms {
            let values = &from.line(*value)[..weights.len()];
            let Some(cell) = cell else {
                gradient[positions[0]] += inner(values, weights);
                continue;
            };
            for ((value, weight), &code) in values.iter().zip(weights).zip(from.codes.line(*cell)) {
                gradient[positions[code as usize]] += value * weight;
            }
        }
    }
}

/// Add the first `N` terms, each a step and its coefficient, and return the others.
#[inline(always)]
fn add_terms<'a, S: Simd, const N: usize>(
    simd: S,
    terms: &'a [(usize, f64)],
    from: &Registers,
    to: &mut [f64],
) -> &'a [(usize, f64)] {
    let lines = from_fn(|i| from.line(terms[i].0));
    let coefficients = from_fn::<_, N, _>(|i| terms[i].1);
    &terms[add_columns::<_, N>(simd, lines, &coefficients, to)..]
}

pub(crate) fn inner(a: &[f64], b: &[f64]) -> f64 {
    dispatch!(lanes::level(), simd => dot(simd, a, b))
}
