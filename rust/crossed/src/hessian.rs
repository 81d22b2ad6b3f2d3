//! An approximate Hessian, for steps and never for standard errors.
//!
//! For the row model it is that of the log posterior with v profiled out. A loading enters as one
//! more column of the position, f = (dB v + B dB' l') / 2, and twice its profiled curvature is the
//! average information of Gilmour, Thompson and Cullis (1995).

use crate::mode::Mode;
use crate::posterior::{Posterior, inner};
use mixedord_core::Result;
use mixedord_core::bounded::{CHANNELS, Depth, POSITION};
use mixedord_core::independent::Terms;
use mixedord_core::likelihood::{Symmetric, pair};
use mixedord_core::products::BLOCK;

pub fn approximate(
    posterior: &mut Posterior,
    mode: &Mode,
    theta: &[f64],
    gradient: &[f64],
) -> Result<Symmetric> {
    let (model, v, run) = (posterior.model, &mode.v, posterior.run);
    let (layout, parts) = (&model.layout, &model.rows.parts);
    let (size, fixed, effects) = (theta.len(), parts.size, v.len());
    let mut loadings = model.loadings.clone();
    loadings.sort_unstable();
    loadings.dedup();
    // For each column of z, its product with l' over the group of each effect.
    let moments = posterior.sweep(model.z.size() * effects, |slab, rows, terms, sums| {
        slab.derive(v, rows, Depth::Position, terms);
        for &(c, d) in &loadings {
            let each = layout.places(d, rows.clone()).zip(model.z(c, rows));
            each.zip(&terms.first[POSITION])
                .for_each(|((at, z), l)| sums[c * effects + at] += z * l);
        }
    })?;
    // Each task has its own second derivatives in an effect and a parameter, so tasks are few.
    let blocks: Vec<_> = posterior.blocks().collect();
    let tasks = ((1 << 20) / (effects * size + size * size)).clamp(1, 4);
    let sums = run.map(blocks.chunks(blocks.len().div_ceil(tasks)).collect(), |blocks| {
        let mut mixed = vec![0.0; effects * size];
        let (mut hessian, mut terms) = (Symmetric::zero(size), Terms::new(CHANNELS));
        let (mut tilts, mut scores) = (vec![Vec::new(); CHANNELS], Vec::new());
        let (mut columns, mut whole) = (vec![[0.0; BLOCK]; size - fixed], vec![0.0; size]);
        for (slab, rows) in blocks {
            run.check()?;
            slab.derive(v, rows, Depth::Second, &mut terms);
            parts.add_hessian(rows.clone(), &terms.second, &mut hessian);
            (0..CHANNELS).for_each(|c| tilts[c].clone_from(&terms.second[pair(c, POSITION)]));
            scores.clear();
            parts.push_scores(rows.clone(), &tilts, &mut scores);
            for (f, &(c, d)) in columns.iter_mut().zip(&model.loadings) {
                let (z, b) = (model.z(c, rows), slab.b(d, rows));
                for (i, at) in layout.places(d, rows.clone()).enumerate() {
                    f[i] = 0.5 * (z[i] * v[at] + b[i] * moments[c * effects + at]);
                }
            }
            for (i, row) in rows.clone().enumerate() {
                whole[..fixed].copy_from_slice(&scores[i * fixed..][..fixed]);
                for (j, f) in (fixed..).zip(&columns) {
                    whole[j] = f[i] * tilts[POSITION][i];
                    add(f[i], &whole[..=j], hessian.row(j));
                }
                for d in 0..layout.dims() {
                    for at in layout.places(d, row..row + 1) {
                        add(slab.b(d, rows)[i], &whole, &mut mixed[at * size..]);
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
    for (j, &(_, d)) in (fixed..).zip(&model.loadings) {
        let column = (fixed..size).filter(|k| model.loadings[k - fixed].1 == d);
        let length: f64 = column.clone().map(|k| theta[k] * theta[k]).sum();
        let bend = column.map(|k| gradient[k] * theta[k]).sum::<f64>() / length.max(1e-300);
        let diagonal = &mut hessian.row(j)[j];
        *diagonal = (*diagonal + bend.min(0.0)).min(-bend);
    }
    Ok(hessian)
}

#[inline]
fn add(by: f64, x: &[f64], out: &mut [f64]) {
    out.iter_mut().zip(x).for_each(|(out, x)| *out += by * x);
}
