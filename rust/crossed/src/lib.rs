//! The likelihood with crossed random effects, by Laplace's method.
//!
//! Each level is a factor with some dimensions for each group; nesting is only a pattern of codes.
//! The effects are u = L v with v standard normal. The state holds, level by level and group by
//! group, a row for each dimension: its mode, and then its covariances within the group, which only
//! `modes` fills. A small factor of the precision follows them, to guide the next search.
//!
//! Within this crate v stands for minus the model's v, so that `z u` adds to a row's position. The
//! prior is symmetric, so only the centres show it, and `GroupPosteriors` turns them back.
//!
//! The approximation is equations 12 and 13 of docs/methods.md.

// Numerical code indexes several arrays by the subscripts of its formulas.
#![allow(clippy::needless_range_loop)]

mod dense;
mod factor;
mod gradient;
mod hessian;
mod inverse;
mod layout;
mod mode;
mod ordering;
mod pattern;
mod posterior;

use factor::Factor;
use layout::EffectLayout;
use mixedord_core::cumulative_link::CumulativeLink;
use mixedord_core::design::Design;
use mixedord_core::independent::RowModel;
use mixedord_core::likelihood::{
    GroupPosteriors, Likelihood, MOST_EFFECTS, MOST_TASKS, Query, Sums, Want,
};
use mixedord_core::products::BLOCK;
use mixedord_core::run::{Run, pieces};
use mixedord_core::{Error, Result, require};
use mode::Mode;
use posterior::JointPosterior;
use std::ops::Range;
use std::sync::Arc;

/// The most numbers of a factor that the state holds.
const MOST_KEPT: usize = 1 << 22;
/// Fewer rows are not worth a task.
const LEAST_TASK_ROWS: usize = 4096;

/// A likelihood whose one unit is the whole sample.
pub struct Crossed {
    rows: Arc<CumulativeLink>,
    z: Arc<Design>,
    cholesky_entries: Vec<(usize, usize)>,
    layout: EffectLayout,
    costs: Costs,
}

/// Rough nanoseconds, from the sizes alone so that the same steps are taken on any machine.
#[derive(Clone, Copy)]
struct Costs {
    /// Multiplying by the precision, factoring it, and solving with its factor.
    product: usize,
    factor: usize,
    solve: usize,
}

impl Costs {
    /// Whether factoring costs less than the iterations that it saves over the diagonal.
    fn favour_factor(self) -> bool {
        self.factor < mode::EXTRA_ITERATIONS * self.product
    }
}

impl Crossed {
    /// `z` is a constant and the slope columns. `codes` and `dims` give each level's groups and
    /// dimensions. `cholesky_entries` are the entries of L that are parameters, as (column of z,
    /// dimension over all levels); they come after the row model's parameters.
    pub fn new(
        rows: Arc<CumulativeLink>,
        z: Arc<Design>,
        codes: &[&[u32]],
        dims: &[usize],
        cholesky_entries: Vec<(usize, usize)>,
        run: Run,
    ) -> Result<Self> {
        let count = rows.rows();
        require(count > 0 && !codes.is_empty(), "There must be levels and rows.")?;
        require(z.rows() == count && codes.iter().all(|x| x.len() == count), "The rows differ.")?;
        require(z.is_plain(), "Random effects need a constant and dense columns.")?;
        require(dims.len() == codes.len(), "The levels differ.")?;
        require(
            dims.iter().all(|own| (1..=MOST_EFFECTS).contains(own)),
            "A level has 1 to 200 effects.",
        )?;
        let all: usize = dims.iter().sum();
        require(
            cholesky_entries.iter().all(|&(c, d)| c < z.size() && d < all),
            "No such Cholesky entry.",
        )?;
        let layout = EffectLayout::new(codes, dims, run)?;
        let costs = Costs {
            product: 2 * count * all,
            factor: count * all * (all + 1) / 2 + 2 * layout.pattern.cost(),
            solve: layout.pattern.entries + 30 * layout.pattern.panels.len(),
        };
        Ok(Self { rows, z, cholesky_entries, layout, costs })
    }

    /// The rows of each task. A task sums into its own copy of v, so it has more rows than that.
    fn tasks(&self) -> Vec<Range<usize>> {
        let rows = self.rows.rows();
        let count = (rows / (2 * self.layout.size()).max(LEAST_TASK_ROWS)).clamp(1, MOST_TASKS);
        pieces(0..rows, rows.div_ceil(1 << count.ilog2()).next_multiple_of(BLOCK)).collect()
    }

    /// One column of z over a block of rows.
    fn z(&self, column: usize, rows: &Range<usize>) -> &[f64] {
        self.z.block(rows.clone()).nth(column).unwrap_or_default()
    }

    /// Call `visit(first, i, row)` for the i-th effect of the group that begins at `first` in v.
    fn visit(&self, state: &mut [f64], mut visit: impl FnMut(usize, usize, &mut [f64])) {
        let mut at = 0;
        for level in &self.layout.levels {
            let dims = level.dims.len();
            for &first in &level.groups {
                for i in 0..dims {
                    visit(first as usize, i, &mut state[at..][..1 + dims]);
                    at += 1 + dims;
                }
            }
        }
    }

    /// The length of the factor in the state.
    fn kept(&self) -> usize {
        let entries = self.layout.pattern.entries;
        if self.costs.favour_factor() && entries <= MOST_KEPT { entries } else { 0 }
    }

    /// Move the state to the mode, or give None and leave it where `kernel_params` is impossible.
    fn locate<'a>(
        &'a self,
        kernel_params: &[f64],
        state: &mut [f64],
        tolerance: f64,
        run: Run<'a>,
    ) -> Result<Option<(JointPosterior<'a>, Mode<'a>)>> {
        let Some(mut posterior) = JointPosterior::new(self, kernel_params, run)? else {
            return Ok(None);
        };
        let origin = vec![0.0; self.layout.size()];
        let mut warm = origin.clone();
        self.visit(state, |first, i, row| warm[first + i] = row[0]);
        let usable = warm.iter().all(|x| x.is_finite());
        let (state, kept) = state.split_at_mut(state.len() - self.kept());
        let pattern = &self.layout.pattern;
        let known = kept.first().is_some_and(|x| x.is_finite());
        let guide = known.then(|| Factor { pattern, values: kept.to_vec(), ln_det: f64::NAN });
        // If the search from the last mode fails, the origin is tried.
        let warm_start = usable.then_some((warm, guide));
        for (start, guide) in warm_start.into_iter().chain([(origin, None)]) {
            if let Some(mode) = mode::find(&mut posterior, start, guide, tolerance)? {
                kept.copy_from_slice(&mode.factor.values[..kept.len()]);
                self.visit(state, |first, i, row| row[0] = mode.v[first + i]);
                return Ok(Some((posterior, mode)));
            }
        }
        Ok(None)
    }
}

impl Likelihood for Crossed {
    fn size(&self) -> usize {
        self.rows.parts.size + self.cholesky_entries.len()
    }

    fn units(&self) -> usize {
        1
    }

    fn work(&self) -> usize {
        // A row and node of quadrature take about two nanoseconds.
        (50 * self.costs.product + 3 * self.costs.factor) / 2
    }

    fn state_size(&self) -> usize {
        let each = self.layout.levels.iter();
        let rows = each.map(|level| level.groups.len() * level.dims.len() * (1 + level.dims.len()));
        rows.sum::<usize>() + self.kept()
    }

    fn modes(&self, kernel_params: &[f64], rough: bool, state: &mut [f64], run: Run) -> Result<()> {
        require(
            kernel_params.len() == self.size() && state.len() == self.state_size(),
            "Wrong shape.",
        )?;
        let impossible = || Error::Invalid("The parameters are impossible.".to_owned());
        let tolerance = if rough { mode::ROUGH } else { mode::TOLERANCE };
        let (_, mode) =
            self.locate(kernel_params, state, tolerance, run)?.ok_or_else(impossible)?;
        let inverse = inverse::selected(&mode.factor, run)?;
        self.visit(state, |first, i, row| {
            for (j, x) in row[1..].iter_mut().enumerate() {
                *x = inverse[self.layout.within(first, i.max(j), i.min(j))];
            }
        });
        Ok(())
    }

    fn posteriors(&self, mut state: &[f64]) -> Vec<GroupPosteriors> {
        let mut levels = Vec::new();
        for level in &self.layout.levels {
            let dims = level.dims.len();
            let mut found = GroupPosteriors::with_capacity(level.groups.len(), dims);
            let (own, rest) = state.split_at(level.groups.len() * dims * (1 + dims));
            for row in own.chunks(1 + dims) {
                found.push_centre(row[0]);
                found.covariances.extend_from_slice(&row[1..]);
            }
            levels.push(found);
            state = rest;
        }
        levels
    }

    fn sum(&self, query: &Query, state: &mut [f64], run: Run) -> Result<Sums> {
        let single = query.scores.is_none() && query.multipliers.is_none();
        require(single, "Crossed effects leave no independent units to weight or score.")?;
        let Some((mut posterior, mode)) =
            self.locate(query.kernel_params, state, mode::TOLERANCE, run)?
        else {
            return Ok(Sums::impossible(self.size(), query.want));
        };
        let mut sums = Sums { value: mode.value, ..Sums::zero(self.size(), query.want) };
        if query.want >= Want::Gradient {
            sums.gradient = gradient::gradient(&mut posterior, &mode)?;
        }
        if query.want == Want::Hessian {
            sums.hessian =
                hessian::approximate(&mut posterior, &mode, query.kernel_params, &sums.gradient)?;
        }
        Ok(sums)
    }
}
