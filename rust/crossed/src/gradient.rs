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
//! These are equations 21 and 22 of docs/methods.md.

use crate::inverse;
use crate::mode::Mode;
use crate::posterior::{JointPosterior, inner};
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, POSITION, PREDICTORS};
use mixedord_core::likelihood::pair;
use mixedord_core::products::BLOCK;

/// One derivative for each kernel parameter.
pub fn gradient(posterior: &mut JointPosterior, mode: &Mode) -> Result<Vec<f64>> {
    let model = posterior.model;
    let v = &mode.v;
    let layout = &model.layout;
    let parts = &model.rows.parts;
    let inverse = inverse::selected(&mode.factor, posterior.run)?;
    let mut a =
        posterior.sweep(v.len() + model.cholesky_entries.len(), |chunk, rows, terms, sums| {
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
                    s[i] *= weight;
                }
            }
            for (sum, &(c, d)) in sums[v.len()..].iter_mut().zip(&model.cholesky_entries) {
                *sum -= inner(model.z(c, rows), &s[d][..rows.len()]);
            }
            chunk.leverage.extend_from_slice(&leverage[..rows.len()]);
            chunk.derive(v, rows, Depth::Third, terms);
            leverage
                .iter_mut()
                .zip(&terms.third[POSITION])
                .for_each(|(h, third)| *h *= 0.5 * third);
            chunk.add_transposed(&leverage, rows, sums);
        })?;
    drop(inverse);
    let direct = a.split_off(v.len());
    mode.factor.solve(&mut a);
    let mut gradient = posterior.sweep(parts.size + direct.len(), |chunk, rows, terms, sums| {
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
        }
        parts.add_gradient(rows.clone(), &terms.third, sums);
        let whole = &terms.third[POSITION];
        let slope = &terms.first[POSITION];
        for (sum, &(c, d)) in sums[parts.size..].iter_mut().zip(&model.cholesky_entries) {
            let each = layout.places(d, rows.clone()).zip(model.z(c, rows)).enumerate();
            *sum += each.map(|(i, (at, z))| z * (whole[i] * v[at] + slope[i] * a[at])).sum::<f64>();
        }
    })?;
    gradient[parts.size..].iter_mut().zip(direct).for_each(|(sum, x)| *sum += x);
    Ok(gradient)
}
