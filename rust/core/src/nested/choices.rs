//! Multinomial rows under nested effects, which shift the eta of every outcome but the base.

use super::rows::MixedRows;
use super::tile::{Column, Columns, TILE, Total};
use crate::independent::Terms;
use crate::lanes::{LANES, V, exp_in_range, level, splat};
use crate::likelihood::pair;
use crate::multinomial::{Errors, Multinomial, Order, Utilities, logit};
use crate::prepared::whole;
use fearless_simd::{dispatch, prelude::*};
use std::ops::Range;

/// The Hessian's sums grow with the fourth power of the outcomes.
pub const MOST_RIVALS: usize = 15;
/// While etas and effects are within this, the sums of their exponentials are safe to multiply.
const REACH: f64 = 150.0;

type Cluster<'a> = super::cluster::Cluster<'a, Multinomial>;

/// With as many columns as the outcomes need.
type Tile<S> = Columns<Vec<Column<S>>, Vec<Column<S>>>;

impl MixedRows for Multinomial {
    const RISES_WITH_ETA: bool = true;

    type Tile<S: Simd> = Tile<S>;

    #[inline(always)]
    fn shifted(&self) -> usize {
        self.rivals
    }

    fn prepare(&self, kernel_params: &[f64], rows: Range<usize>, out: &mut Utilities) -> bool {
        self.utilities(kernel_params, rows, out)
    }

    fn factor(&self, at: &mut Utilities, has_slopes: bool, _vectors: usize) {
        if has_slopes || !matches!(self.errors, Errors::Logit) {
            return;
        }
        at.factored = at.etas.iter().flatten().all(|eta| eta.abs() < REACH);
        at.odds.resize(self.rivals, Vec::new());
        dispatch!(level(), simd => {
            for (odds, etas) in at.odds.iter_mut().zip(&at.etas) {
                odds.clear();
                for row in (0..etas.len()).step_by(LANES) {
                    odds.extend_from_slice(exp_in_range(whole(simd, etas, row)).as_array());
                }
            }
        })
    }

    fn is_worth_keeping(at: &Utilities) -> bool {
        !at.factored
    }

    fn expand(&self, at: &Utilities, rows: Range<usize>, shifts: &[Vec<f64>], terms: &mut Terms) {
        self.derive_rows(at, rows, shifts, (Order::Second, &[]), terms);
    }

    fn expand_further(
        &self,
        at: &Utilities,
        rows: Range<usize>,
        shifts: &[Vec<f64>],
        leverage: &[Vec<f64>],
        terms: &mut Terms,
    ) {
        self.derive_rows(at, rows, shifts, (Order::Third, leverage), terms);
    }

    fn tile<S: Simd>(&self, simd: S) -> Tile<S> {
        let zeros = [splat(simd, 0.0); TILE];
        Tile { first: vec![zeros; self.rivals], second: vec![zeros; pair(self.rivals, 0)] }
    }

    #[inline(always)]
    fn value<S: Simd>(simd: S, cluster: &Cluster, rows: Range<usize>, u: &[V<S>]) -> V<S> {
        at_nodes::<S, false>(simd, cluster, rows, u, &mut Tile::default())
    }

    #[inline(always)]
    fn value_and_derivatives<S: Simd>(
        simd: S,
        cluster: &Cluster,
        rows: Range<usize>,
        u: &[V<S>],
        out: &mut Tile<S>,
    ) -> V<S> {
        at_nodes::<S, true>(simd, cluster, rows, u, out)
    }
}

/// The log probability of `rows` at the effects `u`, and if `DERIVE` its derivatives.
#[inline(never)]
fn at_nodes<S: Simd, const DERIVE: bool>(
    simd: S,
    cluster: &Cluster,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) -> V<S> {
    simd.vectorize(
        #[inline(always)]
        || {
            let mut factored = cluster.prepared.factored;
            for effect in u {
                factored &= effect.abs().simd_lt(REACH).all_true();
            }
            // The loops over outcomes unroll for the commonest number.
            match (factored, cluster.model.rows.rivals) {
                (true, 2) => by_odds::<S, DERIVE, 3>(2, cluster, rows, u, out),
                (true, rivals) => {
                    by_odds::<S, DERIVE, { MOST_RIVALS + 1 }>(rivals, cluster, rows, u, out)
                }
                (false, 2) => by_etas::<S, DERIVE>(2, cluster, rows, u, out),
                (false, rivals) => by_etas::<S, DERIVE>(rivals, cluster, rows, u, out),
            }
        },
    )
}

#[inline(always)]
fn by_etas<S: Simd, const DERIVE: bool>(
    rivals: usize,
    cluster: &Cluster,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) -> V<S> {
    let simd = u[0].simd;
    let model = &*cluster.model.rows;
    let at = cluster.prepared;
    let order = if DERIVE { Order::Second } else { Order::Value };
    let width = 1 + cluster.slopes.len();
    let mut room = vec![splat(simd, 0.0); model.room()];
    let mut total = Total::new(simd, model.weights.is_some());
    for (i, row) in rows.enumerate() {
        let choice = &mut Multinomial::choice(rivals, &mut room);
        let local = row - at.rows.start;
        for (k, eta) in choice.etas.iter_mut().enumerate() {
            *eta = u[k * width] + at.etas[k][local];
            for (slope, u) in cluster.slopes.iter().zip(&u[k * width + 1..]) {
                *eta = u.mul_add(slope[row], *eta);
            }
        }
        let chosen = splat(simd, at.chosen[local]);
        let prob = match &model.errors {
            Errors::Logit => logit::derive(chosen, order, choice),
            Errors::Probit(probit) => probit.derive(chosen, order, choice),
        };
        let weight = splat(simd, at.weight[local]);
        total.add(prob.factor, prob.exponent, weight);
        if DERIVE {
            for k in 0..rivals {
                out.first[k][i] = choice.first[k] * weight;
            }
            for k in 0..pair(rivals, 0) {
                out.second[k][i] = choice.second[k] * weight;
            }
        }
    }
    total.finish()
}

/// A logit with random intercepts alone, which multiply the odds against the base. `N` exceeds
/// `rivals`.
#[inline(always)]
fn by_odds<S: Simd, const DERIVE: bool, const N: usize>(
    rivals: usize,
    cluster: &Cluster,
    rows: Range<usize>,
    u: &[V<S>],
    out: &mut Tile<S>,
) -> V<S> {
    let simd = u[0].simd;
    let model = &*cluster.model.rows;
    let at = cluster.prepared;
    let local = rows.start - at.rows.start..rows.end - at.rows.start;
    let zero = splat(simd, 0.0);
    let mut multiples = [zero; N];
    let mut odds: [&[f64]; N] = [&[]; N];
    for k in 0..rivals {
        multiples[k] = exp_in_range(u[k]);
        odds[k] = &at.odds[k][local.clone()];
    }
    // The weight of the rows that chose each outcome, and the sum of the chosen etas.
    let mut counts = [0.0; N];
    let mut chosen_etas = 0.0;
    let mut denominators = Total::new(simd, model.weights.is_some());
    let mut shares = [zero; N];
    for (i, (&chosen, &weight)) in
        model.chosen[rows].iter().zip(&at.weight[local.clone()]).enumerate()
    {
        let chosen = chosen as usize;
        let mut sum = splat(simd, 1.0);
        for k in 0..rivals {
            shares[k] = multiples[k] * odds[k][i];
            sum += shares[k];
        }
        denominators.add(sum, zero, splat(simd, weight));
        counts[chosen] += weight;
        chosen_etas += weight * at.etas[chosen][local.start + i];
        if DERIVE {
            let over = 1.0 / sum;
            for k in 0..rivals {
                shares[k] *= over;
                let weighted = shares[k] * weight;
                out.first[k][i] = weight * f64::from(chosen == k) - weighted;
                for l in 0..k {
                    out.second[pair(k, l)][i] = weighted * shares[l];
                }
                out.second[pair(k, k)][i] = weighted.mul_sub(shares[k], weighted);
            }
        }
    }
    let mut value = chosen_etas - denominators.finish();
    for k in 0..rivals {
        value = u[k].mul_add(counts[k], value);
    }
    value
}
