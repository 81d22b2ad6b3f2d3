//! How the mode moves with the parameters.

use super::columns::{Columns, with_position};
use crate::iterative::eight::Eight;
use crate::iterative::mode::Mode;
use crate::iterative::rows::{Block, Point};
use crate::iterative::ties::{Task, join};
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::cumulative_link::{Depth, POSITION};
use mixedord_core::lanes::{LANES, level};
use mixedord_core::products::BLOCK;

/// The tangents' squared residuals, as shares of those of zero.
const TANGENT_SHARE: f64 = 1e-9;

/// For each eight parameters, one entry for each effect, or for each entry of the groups' squares.
pub type Tangents = Vec<Vec<Eight>>;

/// The derivatives of the mode in the parameters.
pub fn of_mode(point: Point, mode: &Mode) -> Result<Tangents> {
    let ties = &point.model.ties;
    let precision = &mode.expansion.precision;
    let mixed = point.run.map(
        ties.tasks.iter().collect(),
        |task| dispatch!(level(), _simd => mixed_derivatives(point, task, &mode.v)),
    )?;
    let rights = join_each(mixed, ties.rest());
    rights.iter().map(|right| precision.inverse_times(right, TANGENT_SHARE)).collect()
}

/// A task's share of the log posterior's second derivatives in an effect and a parameter.
#[inline(always)]
fn mixed_derivatives(point: Point, task: &Task, v: &[f64]) -> Result<Tangents> {
    let model = point.model;
    let mut columns = Columns::new(point);
    let mut mixed: Tangents =
        vec![model.ties.own_effects(task); point.kernel_params.len().div_ceil(LANES)];
    let mut block = Block::new(point, task, v);
    let mut each = [Eight::default(); BLOCK];
    while block.advance(Depth::Third)? {
        columns.fill(point, &block, v);
        let second = with_position(&block.terms.second);
        for (chunk, mixed) in mixed.iter_mut().enumerate() {
            for i in 0..block.rows.len() {
                each[i] = columns.chain(chunk, i, second);
            }
            block.add_transposed(&each, mixed);
        }
        for (j, &(c, d)) in (model.rows.parts.size..).zip(&model.cholesky_entries) {
            let places = model.ties.places(d, &block.rows, block.skipped);
            let mixed = &mut mixed[j / LANES][..];
            for (i, (z, slope)) in block.z(c).iter().zip(&block.terms.first[POSITION]).enumerate() {
                mixed[places.at(i)].0[j % LANES] += z * slope;
            }
        }
    }
    Ok(mixed)
}

/// `join` for each eight parameters.
pub fn join_each(mut tasks: Vec<Tangents>, shared: usize) -> Tangents {
    let chunks = tasks[0].len();
    let join_one = |k| {
        join(
            tasks.iter_mut().map(|own: &mut Tangents| std::mem::take(&mut own[k])).collect(),
            shared,
        )
    };
    (0..chunks).map(join_one).collect()
}
