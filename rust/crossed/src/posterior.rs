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
    /// Once a gradient of the corrected likelihood has needed it.
    pub correction: Option<RowCorrection>,
}

/// The correction's derivatives in a chunk's rows.
pub struct RowCorrection {
    /// By linear predictor.
    pub in_predictors: Vec<Vec<f64>>,
    /// By dimension, apart from the derivative through the position at the mode.
    pub in_b: Vec<Vec<f64>>,
}

/// Call `$function::<N>` with each run of up to four dimensions of one level, as (the rows' places
/// in v, the run's first dimension in its level, its columns of b). A group's effects are
/// neighbours in v, so a run takes one look-up a row.
macro_rules! by_runs {
    ($chunk:expr, $rows:expr, $function:ident($($argument:expr),*)) => {
        for level in &$chunk.model.layout.levels {
            let firsts = &level.rows[$rows.clone()];
            for start in level.dims.clone().step_by(4) {
                let own = start - level.dims.start;
                let b = |d: usize| $chunk.b(start + d, $rows);
                match level.dims.end - start {
                    1 => $function::<1>(firsts, own, std::array::from_fn(b), $($argument),*),
                    2 => $function::<2>(firsts, own, std::array::from_fn(b), $($argument),*),
                    3 => $function::<3>(firsts, own, std::array::from_fn(b), $($argument),*),
                    _ => $function::<4>(firsts, own, std::array::from_fn(b), $($argument),*),
                }
            }
        }
    };
}

fn gather<const N: usize>(firsts: &[u32], own: usize, b: [&[f64]; N], x: &[f64], out: &mut [f64]) {
    let b = b.map(|column| &column[..firsts.len()]);
    let out = &mut out[..firsts.len()];
    for i in 0..firsts.len() {
        let x = &x[firsts[i] as usize + own..][..N];
        out[i] = (0..N).fold(out[i], |sum, d| sum + b[d][i] * x[d]);
    }
}

fn scatter<const N: usize>(firsts: &[u32], own: usize, b: [&[f64]; N], y: &[f64], out: &mut [f64]) {
    let b = b.map(|column| &column[..firsts.len()]);
    let y = &y[..firsts.len()];
    for i in 0..firsts.len() {
        let out = &mut out[firsts[i] as usize + own..][..N];
        (0..N).for_each(|d| out[d] += b[d][i] * y[i]);
    }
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
        by_runs!(self, rows, gather(x, &mut out));
        out
    }

    /// `out += B' y` over a block of rows.
    pub fn add_transposed(&self, y: &[f64], rows: &Range<usize>, out: &mut [f64]) {
        by_runs!(self, rows, scatter(y, out));
    }

    /// The terms of a block of rows at the effects `v`.
    pub fn derive(&self, v: &[f64], rows: &Range<usize>, depth: Depth, terms: &mut Terms) {
        self.derive_at(&self.times(v, rows), rows, depth, terms);
    }

    /// The same, with `shift` in the place of B v.
    pub fn derive_at(&self, shift: &[f64], rows: &Range<usize>, depth: Depth, terms: &mut Terms) {
        self.model.rows.derive(&self.prepared, rows.clone(), Some(shift), depth, terms);
    }

    /// The correction's derivatives, which start at zero.
    pub fn correction_to_fill(&mut self) -> &mut RowCorrection {
        let zeros = |columns| vec![vec![0.0; self.weights.len()]; columns];
        self.correction.get_or_insert_with(|| RowCorrection {
            in_predictors: zeros(PREDICTORS),
            in_b: zeros(self.b.len()),
        })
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
            Ok(possible.then_some(RowChunk {
                model,
                prepared,
                b,
                weights,
                leverage,
                correction: None,
            }))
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
