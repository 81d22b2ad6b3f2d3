//! The log posterior of v at given parameters, and its precision H = I + B'WB.
//!
//! A row of B is b = L'z in the columns of the row's groups, and W holds each row's -l''.
//!
//! H is that of equation 13 of docs/methods.md.

use crate::Crossed;
use crate::factor::Factor;
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, POSITION, PREDICTORS};
use mixedord_core::independent::Terms;
use mixedord_core::lanes::{dot, level, sum};
use mixedord_core::prepared::Prepared;
use mixedord_core::products::BLOCK;
use mixedord_core::run::{Run, pieces};
use std::ops::Range;

/// One task's rows.
pub struct RowChunk<'a> {
    model: &'a Crossed,
    prepared: Prepared,
    /// By dimension.
    b: Vec<Vec<f64>>,
    /// W where the posterior was last expanded.
    weights: Vec<f64>,
    /// b'H^-1 b, once a gradient has needed it.
    pub leverage: Vec<f64>,
}

impl RowChunk<'_> {
    fn blocks(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        pieces(self.prepared.rows.clone(), BLOCK)
    }

    /// `rows`, counted from the chunk's first.
    pub fn local(&self, rows: &Range<usize>) -> Range<usize> {
        rows.start - self.prepared.rows.start..rows.end - self.prepared.rows.start
    }

    /// Dimension `d` of b for these rows.
    pub fn b(&self, d: usize, rows: &Range<usize>) -> &[f64] {
        &self.b[d][self.local(rows)]
    }

    /// W for these rows.
    pub fn weights(&self, rows: &Range<usize>) -> &[f64] {
        &self.weights[self.local(rows)]
    }

    /// B x over a block of rows.
    pub fn times(&self, x: &[f64], rows: &Range<usize>) -> [f64; BLOCK] {
        let mut out = [0.0; BLOCK];
        for d in 0..self.b.len() {
            let terms = self.model.layout.places(d, rows.clone()).zip(self.b(d, rows));
            terms.zip(&mut out).for_each(|((at, b), out)| *out += b * x[at]);
        }
        out
    }

    /// `out += B' y` over a block of rows.
    pub fn add_transposed(&self, y: &[f64], rows: &Range<usize>, out: &mut [f64]) {
        for d in 0..self.b.len() {
            let terms = self.model.layout.places(d, rows.clone()).zip(self.b(d, rows));
            terms.zip(y).for_each(|((at, b), y)| out[at] += b * y);
        }
    }

    /// The terms of a block of rows at the effects `v`.
    pub fn derive(&self, v: &[f64], rows: &Range<usize>, depth: Depth, terms: &mut Terms) {
        let shift = self.times(v, rows);
        self.model.rows.derive(&self.prepared, rows.clone(), Some(&shift), depth, terms);
    }
}

/// The posterior of all the effects at once.
pub struct JointPosterior<'a> {
    pub model: &'a Crossed,
    pub run: Run<'a>,
    chunks: Vec<RowChunk<'a>>,
}

impl<'a> JointPosterior<'a> {
    /// None where `kernel_params` is impossible.
    pub fn new(model: &'a Crossed, kernel_params: &[f64], run: Run<'a>) -> Result<Option<Self>> {
        let chunks = run.map(model.tasks(), |rows| {
            run.check()?;
            let mut prepared = Prepared::default();
            let possible = model.rows.prepare(kernel_params, rows.clone(), &mut prepared);
            let mut b = vec![vec![0.0; rows.len()]; model.layout.dims()];
            for (block, at) in pieces(rows.clone(), BLOCK).zip((0..).step_by(BLOCK)) {
                for (&(c, d), value) in
                    model.cholesky_entries.iter().zip(&kernel_params[model.rows.parts.size..])
                {
                    let z = model.z(c, &block);
                    b[d][at..].iter_mut().zip(z).for_each(|(b, z)| *b += value * z);
                }
            }
            let weights = vec![0.0; rows.len()];
            let leverage = Vec::new();
            Ok(possible.then_some(RowChunk { model, prepared, b, weights, leverage }))
        })?;
        Ok(chunks.into_iter().collect::<Option<_>>().map(|chunks| Self { model, run, chunks }))
    }

    /// Every block of rows, in order.
    pub fn blocks(&self) -> impl Iterator<Item = (&RowChunk<'a>, Range<usize>)> {
        self.chunks.iter().flat_map(|chunk| chunk.blocks().map(move |rows| (chunk, rows)))
    }

    /// `size` sums over all rows, of which `add` does one block at a time.
    pub fn sweep(
        &mut self,
        size: usize,
        add: impl Fn(&mut RowChunk, &Range<usize>, &mut Terms, &mut [f64]) + Sync + Send,
    ) -> Result<Vec<f64>> {
        let run = self.run;
        let parts = run.map(self.chunks.iter_mut().collect(), |chunk| {
            let mut sums = vec![0.0; size];
            let mut terms = Terms::new(PREDICTORS);
            for rows in chunk.blocks() {
                run.check()?;
                add(chunk, &rows, &mut terms, &mut sums);
            }
            Ok(sums)
        })?;
        let total = parts.into_iter().reduce(|mut total, part| {
            total.iter_mut().zip(part).for_each(|(total, x)| *total += x);
            total
        });
        Ok(total.unwrap_or_default())
    }

    /// The log posterior at `v` and its slope. H is then the precision there.
    pub fn expand(&mut self, v: &[f64]) -> Result<(f64, Vec<f64>)> {
        let mut slope = self.sweep(v.len() + 1, |chunk, rows, terms, sums| {
            chunk.derive(v, rows, Depth::Position, terms);
            sums[v.len()] += sum(&terms.value);
            chunk.add_transposed(&terms.first[POSITION], rows, sums);
            let local = chunk.local(rows);
            // Every link is log-concave, so only rounding makes a weight negative.
            let weights = chunk.weights[local].iter_mut().zip(&terms.second[0]);
            weights.for_each(|(weight, second)| *weight = (-second).max(0.0));
        })?;
        let value = slope.pop().unwrap_or(f64::NAN) - 0.5 * inner(v, v);
        slope.iter_mut().zip(v).for_each(|(slope, v)| *slope -= v);
        Ok((value, slope))
    }

    /// H x.
    pub fn times(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let mut product = self.sweep(x.len(), |chunk, rows, _, sums| {
            let mut y = chunk.times(x, rows);
            y.iter_mut().zip(chunk.weights(rows)).for_each(|(y, weight)| *y *= weight);
            chunk.add_transposed(&y, rows, sums);
        })?;
        product.iter_mut().zip(x).for_each(|(product, x)| *product += x);
        Ok(product)
    }

    /// The reciprocals of the diagonal of H.
    pub fn scales(&mut self) -> Result<Vec<f64>> {
        let layout = &self.model.layout;
        let diagonal = self.sweep(layout.size(), |chunk, rows, _, sums| {
            for d in 0..layout.dims() {
                let terms = layout.places(d, rows.clone()).zip(chunk.b(d, rows));
                terms.zip(chunk.weights(rows)).for_each(|((at, b), w)| sums[at] += w * b * b);
            }
        })?;
        Ok(diagonal.into_iter().map(|x| (x + 1.0).recip()).collect())
    }

    /// The factor of H, in the memory of an earlier one if there is one.
    pub fn factor(&self, earlier: Option<Factor>) -> Result<Factor<'a>> {
        let layout = &self.model.layout;
        let mut values = earlier.map(|factor| factor.values).unwrap_or_default();
        values.clear();
        values.resize(layout.pattern.entries, 0.0);
        layout.diagonal.iter().for_each(|&(at, _)| values[at as usize] = 1.0);
        for (chunk, rows) in self.blocks() {
            self.run.check()?;
            let weights = chunk.weights(&rows);
            for (d, e) in layout.pairs() {
                let a = chunk.b(d, &rows);
                let b = chunk.b(e, &rows);
                layout.entries(d, e, rows.clone(), |i, at| values[at] += weights[i] * a[i] * b[i]);
            }
        }
        Factor::new(&layout.pattern, values, self.run)
    }
}

/// The inner product.
pub fn inner(a: &[f64], b: &[f64]) -> f64 {
    dispatch!(level(), simd => dot(simd, a, b))
}
