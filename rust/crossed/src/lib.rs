//! The likelihood with crossed random effects, by Laplace's method.
//!
//! Each level is a factor with some dimensions for each group; nesting is only a pattern of codes.
//! The effects are u = L v with v standard normal. The state holds, level by level and group by
//! group, a row for each dimension: its mode, and then its covariances within the group, which `modes`
//! and a gradient fill. A small factor of the precision follows them, to guide the next search.
//!
//! Within this crate v stands for minus the model's v, so that `z u` adds to a row's position. The
//! prior is symmetric, so only the centres show it, and `GroupPosteriors` turns them back.
//!
//! The approximation is equations 12 and 13 of docs/methods.md.

// Numerical code indexes several arrays by the subscripts of its formulas.
#![allow(clippy::needless_range_loop)]

mod correction;
mod dense;
mod factor;
mod fill;
mod gradient;
mod hessian;
mod inverse;
mod iterative;
mod layout;
mod mode;
mod ordering;
mod pattern;
mod posterior;
mod siblings;
mod units;

pub use fill::dense_work;
pub use iterative::Iterative;
pub use units::independent_blocks;

use correction::ProductRule;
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
use posterior::{JointPosterior, inner};
use std::ops::Range;
use std::sync::Arc;
use units::Totals;

/// The most numbers of a factor that the state holds.
const MOST_KEPT: usize = 1 << 22;
/// A factor cuts the iterations about five times, so a solve may cost nearly this many products.
const MOST_PRODUCTS_PER_SOLVE: usize = 3;
/// Fewer rows are not worth a task.
const LEAST_TASK_ROWS: usize = 4096;

/// A likelihood whose units are the independent blocks of groups. Most designs have only one.
pub struct Crossed {
    rows: Arc<CumulativeLink>,
    z: Arc<Design>,
    cholesky_entries: Vec<(usize, usize)>,
    layout: EffectLayout,
    costs: Costs,
    /// For each level, if Laplace's value is corrected.
    correction_rules: Vec<ProductRule>,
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

    /// Whether a factor that is there anyway is a better guide than the diagonal.
    fn favour_guide(self) -> bool {
        self.favour_factor() || self.solve < MOST_PRODUCTS_PER_SOLVE * self.product
    }
}

/// Refuse the arguments of a crossed likelihood unless they fit one another.
fn check_shapes(
    rows: &CumulativeLink,
    z: &Design,
    codes: &[&[u32]],
    dims: &[usize],
    cholesky_entries: &[(usize, usize)],
) -> Result<()> {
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
    )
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
        check_shapes(&rows, &z, codes, dims, &cholesky_entries)?;
        let count = rows.rows();
        let all: usize = dims.iter().sum();
        let layout = EffectLayout::new(codes, dims, run)?;
        let costs = Costs {
            product: 2 * count * all,
            factor: count * all * (all + 1) / 2 + 2 * layout.pattern.cost(),
            solve: layout.pattern.entries + 30 * layout.pattern.panels.len(),
        };
        Ok(Self { rows, z, cholesky_entries, layout, costs, correction_rules: Vec::new() })
    }

    /// With Laplace's value corrected by quadrature over each group, at each level's `points`.
    pub fn corrected(self, points: &[usize]) -> Result<Self> {
        require(points.len() == self.layout.levels.len(), "The levels differ.")?;
        let each = self.layout.levels.iter().zip(points);
        let rules = each.map(|(level, &points)| ProductRule::new(points, level.dims.len()));
        Ok(Self { correction_rules: rules.collect::<Result<_>>()?, ..self })
    }

    /// Put each group's block of the selected inverse in the state.
    fn keep_covariances(&self, inverse: &[f64], state: &mut [f64]) {
        self.visit(state, |first, i, row| {
            for (j, x) in row[1..].iter_mut().enumerate() {
                *x = inverse[self.layout.within(first, i.max(j), i.min(j))];
            }
        });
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
        if self.costs.favour_guide() && entries <= MOST_KEPT { entries } else { 0 }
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
        self.layout.units
    }

    fn work(&self) -> usize {
        // A row and node of quadrature take about two nanoseconds.
        let nodes: usize = self.correction_rules.iter().map(ProductRule::count).sum();
        (50 * self.costs.product + 3 * self.costs.factor) / 2 + 4 * nodes * self.rows.rows()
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
        self.keep_covariances(&inverse::selected(&mode.factor, run)?, state);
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
        let Some((mut posterior, mode)) =
            self.locate(query.kernel_params, state, mode::TOLERANCE, run)?
        else {
            return Ok(Sums::impossible(self.size(), query.want));
        };
        let size = self.size();
        let by_unit = query.scores.is_some() || query.multipliers.is_some();
        let totals = Totals::new(self, by_unit);
        let asked = query.units(self);
        let multiplier = |unit: usize| match asked.contains(&unit) {
            true => query.multipliers.map_or(1.0, |each| each[unit]),
            false => 0.0,
        };
        let multipliers: Vec<f64> = (0..totals.count()).map(multiplier).collect();
        let derive = query.want >= Want::Gradient;
        let correction = correction::correction(&mut posterior, &mode.v, totals, derive)?;
        let values = totals.values(&mut posterior, &mode)?;
        let mut sums = Sums::zero(size, query.want);
        sums.value = inner(&multipliers, &values) + inner(&multipliers, &correction.values);
        if derive {
            let inverse = inverse::selected(&mode.factor, run)?;
            self.keep_covariances(&inverse, state);
            let each = gradient::gradients(&mut posterior, &mode, inverse, &correction, totals)?;
            for (by, own) in multipliers.iter().zip(each.chunks(size.max(1))) {
                sums.gradient.iter_mut().zip(own).for_each(|(sum, x)| *sum += by * x);
            }
            if query.scores.is_some() {
                sums.scores = each[asked.start * size..asked.end * size].to_vec();
            }
        }
        if query.want == Want::Hessian {
            let multipliers = by_unit.then_some(&multipliers[..]);
            let params = query.kernel_params;
            sums.hessian =
                hessian::approximate(&mut posterior, &mode, params, &sums.gradient, multipliers)?;
        }
        Ok(sums)
    }
}
