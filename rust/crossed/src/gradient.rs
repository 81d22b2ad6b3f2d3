//! The gradient of Laplace's approximation, with the mode following the parameters.
//!
//! The approximation is the log posterior at its mode less half of ln det H. With s = H^-1 b and
//! the leverage h = b's, that last term gains h/2 for each unit of a row's l'' and -w s for each
//! unit of its b. Through l''' it has a slope in v; H^-1 times that slope, `a`, carries the mode's
//! movement. So a row's derivatives are
//!
//! ```text
//! in linear predictor c:  l_c + h l''_c / 2 + (b'a) l'_c
//! in entry (c, d) of L:   z_c (v_d times the above in the position  +  l' a_d  -  w s_d)
//! ```
//!
//! These are equations 21 and 22 of docs/methods.md. The correction depends on the parameters
//! through the same things, so its derivatives join them on the way.

use crate::correction::Correction;
use crate::mode::Mode;
use crate::posterior::JointPosterior;
use crate::units::Totals;
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, POSITION, PREDICTORS};
use mixedord_core::likelihood::pair;
use mixedord_core::products::BLOCK;

/// Totals by kernel parameters. `inverse` is the selected inverse of H.
pub fn gradients(
    posterior: &mut JointPosterior,
    mode: &Mode,
    mut inverse: Vec<f64>,
    correction: &Correction,
    totals: Totals,
) -> Result<Vec<f64>> {
    let model = posterior.model;
    let v = &mode.v;
    let layout = &model.layout;
    correction.in_precision.iter().for_each(|&(at, x)| inverse[at] += x);
    let mut a =
        posterior.sweep(v.len() + totals.gradients_size(), |chunk, rows, terms, sums| {
            let mut s = vec![[0.0; BLOCK]; layout.dims()];
            for (d, e) in layout.pairs() {
                let own = chunk.b(d, rows);
                let their = chunk.b(e, rows);
                layout.entries(d, e, rows.clone(), |i, at| {
                    s[d][i] += inverse[at] * their[i];
                    if d != e {
                        s[e][i] += inverse[at] * own[i];
                    }
                });
            }
            let mut leverage = [0.0; BLOCK];
            for (d, s) in s.iter_mut().enumerate() {
                for (i, (b, weight)) in chunk.b(d, rows).iter().zip(chunk.weights(rows)).enumerate()
                {
                    leverage[i] += b * s[i];
                    s[i] *= -weight;
                }
                if let Some(own) = &chunk.correction {
                    add(&own.in_b[d][chunk.local(rows)], s);
                }
                totals.add_dimension(d, rows, s, &mut sums[v.len()..]);
            }
            chunk.leverage.extend_from_slice(&leverage[..rows.len()]);
            chunk.derive(v, rows, Depth::Third, terms);
            leverage
                .iter_mut()
                .zip(&terms.third[POSITION])
                .for_each(|(h, third)| *h *= 0.5 * third);
            if let Some(own) = &chunk.correction {
                add(&own.in_predictors[POSITION][chunk.local(rows)], &mut leverage);
            }
            chunk.add_transposed(&leverage, rows, sums);
        })?;
    drop(inverse);
    let direct = a.split_off(v.len());
    add(&correction.in_effects, &mut a);
    // With the log posterior's own slope in it, a mode that is slightly off does little harm.
    add(&mode.slope, &mut a);
    mode.factor.solve(&mut a);
    let mut gradients = posterior.sweep(direct.len(), |chunk, rows, terms, sums| {
        chunk.derive(v, rows, Depth::Third, terms);
        let mode_shift = chunk.times(&a, rows);
        let leverage = &chunk.leverage[chunk.local(rows)];
        // The third derivatives make way for the rows' whole derivatives.
        for c in 0..PREDICTORS {
            let first = &terms.first[c];
            let second = &terms.second[pair(c, POSITION)];
            for (i, x) in terms.third[c].iter_mut().enumerate() {
                *x = first[i] + 0.5 * leverage[i] * *x + mode_shift[i] * second[i];
            }
            if let Some(own) = &chunk.correction {
                add(&own.in_predictors[c][chunk.local(rows)], &mut terms.third[c]);
            }
        }
        totals.add_predictors(rows, &terms.third, sums);
        let whole = &terms.third[POSITION];
        let slope = &terms.first[POSITION];
        let mut in_b = [0.0; BLOCK];
        for d in 0..layout.dims() {
            for (i, at) in layout.places(d, rows.clone()).enumerate() {
                in_b[i] = whole[i] * v[at] + slope[i] * a[at];
            }
            totals.add_dimension(d, rows, &in_b, sums);
        }
    })?;
    add(&direct, &mut gradients);
    Ok(gradients)
}

fn add(x: &[f64], out: &mut [f64]) {
    out.iter_mut().zip(x).for_each(|(out, x)| *out += x);
}
