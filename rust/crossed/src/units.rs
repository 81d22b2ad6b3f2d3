//! The independent blocks of a crossed design, which are the units of its likelihood.
//!
//! Two groups are in one block if a chain of shared rows joins them. H has no entry between two
//! blocks, so the log likelihood and its gradient are sums over them.

use crate::Crossed;
use crate::mode::Mode;
use crate::posterior::{JointPosterior, inner};
use mixedord_core::cumulative_link::Depth;
use mixedord_core::{Result, require};
use std::ops::Range;

/// The block of each group of the first level. Blocks are numbered in the order of those groups.
pub fn independent_blocks(codes: &[&[u32]]) -> Result<Vec<u32>> {
    const UNSEEN: u32 = u32::MAX;
    let rows = codes.first().map_or(0, |first| first.len());
    require(rows > 0 && codes.iter().all(|level| level.len() == rows), "The rows differ.")?;
    let count = |level: &[u32]| level.iter().max().map_or(0, |&code| code as usize + 1);
    require(codes.iter().all(|level| count(level) <= rows), "Group codes must have no gaps.")?;
    // Each group points to an earlier one of its block, and the earliest to itself.
    let mut earlier: Vec<u32> = (0..count(codes[0]) as u32).collect();
    for level in &codes[1..] {
        let mut partners = vec![UNSEEN; count(level)];
        for (&own, &other) in codes[0].iter().zip(*level) {
            let partner = &mut partners[other as usize];
            let own = earliest(&mut earlier, own);
            let theirs = if *partner == UNSEEN { own } else { earliest(&mut earlier, *partner) };
            *partner = own.min(theirs);
            earlier[own.max(theirs) as usize] = *partner;
        }
    }
    let mut blocks = Vec::with_capacity(earlier.len());
    let mut found = 0;
    for (group, &before) in earlier.iter().enumerate() {
        let is_new = before as usize == group;
        blocks.push(if is_new { found } else { blocks[before as usize] });
        found += u32::from(is_new);
    }
    Ok(blocks)
}

fn earliest(earlier: &mut [u32], mut group: u32) -> u32 {
    while earlier[group as usize] != group {
        earlier[group as usize] = earlier[earlier[group as usize] as usize];
        group = earlier[group as usize];
    }
    group
}

/// Where the terms of a sum go: to one total, or to that of their own unit.
#[derive(Clone, Copy)]
pub struct Totals<'a> {
    model: &'a Crossed,
    by_unit: bool,
}

impl<'a> Totals<'a> {
    /// One for each unit, or else one for all.
    pub fn new(model: &'a Crossed, by_unit: bool) -> Self {
        Self { model, by_unit }
    }

    /// How many there are.
    pub fn count(self) -> usize {
        if self.by_unit { self.model.layout.units } else { 1 }
    }

    /// The total that an effect's terms go to.
    pub fn of_effect(self, at: usize) -> usize {
        if self.by_unit { self.model.layout.unit_of[at] as usize } else { 0 }
    }

    fn of_rows(self, rows: &Range<usize>) -> impl Iterator<Item = usize> {
        self.model.layout.places(0, rows.clone()).map(move |at| self.of_effect(at))
    }

    fn size(self) -> usize {
        self.model.rows.parts.size + self.model.cholesky_entries.len()
    }

    /// The length of all their gradients, end to end.
    pub fn gradients_size(self) -> usize {
        self.count() * self.size()
    }

    /// Carry the rows' derivatives in each linear predictor to the row model's parameters.
    pub fn add_predictors(self, rows: &Range<usize>, first: &[Vec<f64>], gradients: &mut [f64]) {
        let parts = &self.model.rows.parts;
        if !self.by_unit {
            return parts.add_gradient(rows.clone(), first, gradients);
        }
        let mut scores = Vec::new();
        parts.push_scores(rows.clone(), first, &mut scores);
        for (unit, score) in self.of_rows(rows).zip(scores.chunks(parts.size.max(1))) {
            gradients[unit * self.size()..].iter_mut().zip(score).for_each(|(sum, x)| *sum += x);
        }
    }

    /// Carry the rows' derivatives in dimension `d` of b to the entries of L.
    pub fn add_dimension(self, d: usize, rows: &Range<usize>, by: &[f64], gradients: &mut [f64]) {
        let entries = (self.model.rows.parts.size..).zip(&self.model.cholesky_entries);
        for (j, &(column, _)) in entries.filter(|(_, entry)| entry.1 == d) {
            let z = self.model.z(column, rows);
            if self.by_unit {
                for ((unit, z), by) in self.of_rows(rows).zip(z).zip(by) {
                    gradients[unit * self.size() + j] += z * by;
                }
            } else {
                gradients[j] += inner(z, &by[..rows.len()]);
            }
        }
    }

    /// Laplace's approximation, for each total.
    pub fn values(self, posterior: &mut JointPosterior, mode: &Mode) -> Result<Vec<f64>> {
        if !self.by_unit {
            return Ok(vec![mode.value]);
        }
        let mut values = posterior.sweep(self.count(), |chunk, rows, terms, sums| {
            chunk.derive(&mode.v, rows, Depth::Position, terms);
            self.of_rows(rows).zip(&terms.value).for_each(|(unit, value)| sums[unit] += value);
        })?;
        for (at, (v, diagonal)) in mode.v.iter().zip(&self.model.layout.diagonal).enumerate() {
            let pivot = mode.factor.values[diagonal.0 as usize];
            values[self.of_effect(at)] -= 0.5 * v * v + pivot.ln();
        }
        Ok(values)
    }
}
