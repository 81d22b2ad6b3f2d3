//! An approximate Hessian, for steps and never for standard errors.
//!
//! For the row model it is that of the log posterior with v profiled out. A Cholesky entry enters
//! as one more column of the position, f = (dB v + B dB' l') / 2, and twice its profiled curvature
//! is the average information of Gilmour, Thompson and Cullis (1995).

use crate::mode::Mode;
use crate::posterior::{JointPosterior, inner};
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, POSITION, PREDICTORS};
use mixedord_core::independent::Terms;
use mixedord_core::likelihood::{Symmetric, pair};
use mixedord_core::products::BLOCK;

/// Each task has its own second derivatives in an effect and a parameter, so tasks are few, and
/// hold about this many numbers together.
const MOST_ENTRIES: usize = 1 << 20;
const MOST_TASKS: usize = 4;
/// Keeps a column of zeros in L from giving 0 / 0.
const LEAST_LENGTH: f64 = 1e-300;

/// Kernel parameters by kernel parameters. `gradient` is that at the same `mode`, and `multipliers`
/// weight the units.
pub fn approximate(
    posterior: &mut JointPosterior,
    mode: &Mode,
    kernel_params: &[f64],
    gradient: &[f64],
    multipliers: Option<&[f64]>,
) -> Result<Symmetric> {
    let model = posterior.model;
    let v = &mode.v;
    let run = posterior.run;
    let layout = &model.layout;
    let parts = &model.rows.parts;
    let size = kernel_params.len();
    let fixed = parts.size;
    let effects = v.len();
    let multiplier = |at: usize| multipliers.map_or(1.0, |each| each[layout.unit_of[at] as usize]);
    let mut cholesky_entries = model.cholesky_entries.clone();
    cholesky_entries.sort_unstable();
    cholesky_entries.dedup();
    // For each column of z, its product with l' over the group of each effect.
    let moments = posterior.sweep(model.z.size() * effects, |chunk, rows, terms, sums| {
        chunk.derive(v, rows, Depth::Position, terms);
        for &(c, d) in &cholesky_entries {
            let each = layout.places(d, rows.clone()).zip(model.z(c, rows));
            each.zip(&terms.first[POSITION])
                .for_each(|((at, z), l)| sums[c * effects + at] += z * l);
        }
    })?;
    let blocks: Vec<_> = posterior.blocks().collect();
    let tasks = (MOST_ENTRIES / (effects * size + size * size)).clamp(1, MOST_TASKS);
    let sums = run.map(blocks.chunks(blocks.len().div_ceil(tasks)).collect(), |blocks| {
        let mut mixed = vec![0.0; effects * size];
        let mut hessian = Symmetric::zero(size);
        let mut terms = Terms::new(PREDICTORS);
        let mut cross_derivatives = vec![Vec::new(); PREDICTORS];
        let mut scores = Vec::new();
        let mut columns = vec![[0.0; BLOCK]; size - fixed];
        let mut whole = vec![0.0; size];
        for (chunk, rows) in blocks {
            run.check()?;
            chunk.derive(v, rows, Depth::Second, &mut terms);
            for column in terms.second.iter_mut().filter(|_| multipliers.is_some()) {
                let each = column.iter_mut().zip(layout.places(0, rows.clone()));
                each.for_each(|(x, at)| *x *= multiplier(at));
            }
            parts.add_hessian(rows.clone(), &terms.second, &mut hessian);
            (0..PREDICTORS)
                .for_each(|c| cross_derivatives[c].clone_from(&terms.second[pair(c, POSITION)]));
            scores.clear();
            parts.push_scores(rows.clone(), &cross_derivatives, &mut scores);
            for (f, &(c, d)) in columns.iter_mut().zip(&model.cholesky_entries) {
                let z = model.z(c, rows);
                let b = chunk.b(d, rows);
                for (i, at) in layout.places(d, rows.clone()).enumerate() {
                    f[i] = 0.5 * (z[i] * v[at] + b[i] * moments[c * effects + at]);
                }
            }
            for (i, row) in rows.clone().enumerate() {
                whole[..fixed].copy_from_slice(&scores[i * fixed..][..fixed]);
                for (j, f) in (fixed..).zip(&columns) {
                    whole[j] = f[i] * cross_derivatives[POSITION][i];
                    add(f[i], &whole[..=j], hessian.row(j));
                }
                for d in 0..layout.dims() {
                    for at in layout.places(d, row..row + 1) {
                        add(chunk.b(d, rows)[i], &whole, &mut mixed[at * size..]);
                    }
                }
            }
        }
        Ok((hessian, mixed))
    })?;
    let total = sums.into_iter().reduce(|(mut hessian, mut mixed), (own_hessian, own_mixed)| {
        hessian.absorb(&own_hessian);
        add(1.0, &own_mixed, &mut mixed);
        (hessian, mixed)
    });
    let (mut hessian, mixed) = total.expect("there are rows");
    let halves = run.map((0..size).collect(), |j| {
        run.check()?;
        let mut column: Vec<f64> = mixed[j..].iter().step_by(size).copied().collect();
        mode.factor.forward(&mut column);
        // The product of two such columns would have each multiplier twice.
        for (at, x) in column.iter_mut().enumerate().filter(|&(at, _)| multiplier(at) > 0.0) {
            *x /= multiplier(at).sqrt();
        }
        Ok(column)
    })?;
    for (j, column) in halves.iter().enumerate() {
        run.check()?;
        let row = hessian.row(j);
        row.iter_mut().zip(&halves[..=j]).for_each(|(sum, other)| *sum += inner(column, other));
        row.iter_mut().take(j + 1).skip(fixed).for_each(|sum| *sum *= 2.0);
    }
    // The average information vanishes with a column of L. What is left there is the curvature of
    // L L' itself, which the slope along that column gives.
    for (j, &(_, d)) in (fixed..).zip(&model.cholesky_entries) {
        let column = (fixed..size).filter(|k| model.cholesky_entries[k - fixed].1 == d);
        let length: f64 = column.clone().map(|k| kernel_params[k] * kernel_params[k]).sum();
        let curvature =
            column.map(|k| gradient[k] * kernel_params[k]).sum::<f64>() / length.max(LEAST_LENGTH);
        let diagonal = &mut hessian.row(j)[j];
        *diagonal = (*diagonal + curvature.min(0.0)).min(-curvature);
    }
    Ok(hessian)
}

#[inline]
fn add(by: f64, x: &[f64], out: &mut [f64]) {
    out.iter_mut().zip(x).for_each(|(out, x)| *out += by * x);
}
