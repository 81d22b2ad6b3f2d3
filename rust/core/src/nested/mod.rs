//! The likelihood with nested random effects, by Gaussian quadrature at every level.
//!
//! The effects are u = L v with v standard normal. Along the path from a top group to a leaf the
//! nodes are v = m + A z for standard nodes z, with A lower triangular and outer levels first, so
//! that inner nodes move with the outer ones. The state holds each group's own rows of `[m, A]`.
//!
//! The rows may be of any model that implements `MixedRows`, and `z u` adds to its shifted linear
//! predictors. Where those are a bound less eta, v here stands for minus the model's v. The prior
//! is symmetric, so only the centres show it, and `GroupPosteriors` turns them back.
//!
//! The likelihood is equations 6 and 7 of docs/methods.md.

mod choices;
mod cluster;
mod cumulative;
mod curvature;
mod derivatives;
mod grid;
mod mode;
mod node_movement;
mod posterior;
mod row_means;
mod rows;
mod tile;
mod tree;

pub use tree::Tree;

use crate::cumulative_link::CumulativeLink;
use crate::design::Design;
use crate::lanes::{LANES, level};
use crate::likelihood::{
    GroupPosteriors, Likelihood, MOST_EFFECTS, PathFactors, Query, Sums, Want, task_count,
};
use crate::multinomial::Multinomial;
use crate::products::BLOCK;
use crate::quadrature::{Cubature, Rule};
use crate::run::Run;
use crate::{Error, Result, require};
use cluster::Cluster;
use derivatives::Derivatives;
use fearless_simd::{Simd, dispatch};
use grid::Grid;
use mode::ModeFinder;
use node_movement::{NodeMovement, inner};
use posterior::NodePosterior;
use rows::MixedRows;
use std::ops::Range;
use std::sync::Arc;

/// Along one path. Python refuses far fewer, so this only bounds memory.
const MOST_NODES: usize = 1 << 18;

/// Where the nodes are put.
#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    /// At the posterior mean and covariance. Derivatives hold them there.
    MeanVariance,
    /// At the posterior mode and curvature, which is Laplace's method with one point. The gradient
    /// follows them; the Hessian holds them fixed, so it is only approximate.
    ModeCurvature,
    /// At the prior.
    Prior,
}

impl Placement {
    /// The placement of an `intmethod=`.
    pub fn named(name: &str) -> Result<Self> {
        match name {
            "mvaghermite" => Ok(Self::MeanVariance),
            "mcaghermite" | "laplace" => Ok(Self::ModeCurvature),
            "ghermite" => Ok(Self::Prior),
            _ => Err(Error::Invalid(format!("There is no integration method called {name:?}."))),
        }
    }
}

/// The random part of a model.
pub struct RandomEffects {
    pub tree: Arc<Tree>,
    /// A constant and the slope columns.
    pub z: Arc<Design>,
    /// How many dimensions of v each level has.
    pub dims: Vec<usize>,
    /// The entries of L that are parameters, as (effect, dimension of v over all levels). They come
    /// after the row model's parameters. Effects lie by shifted predictor, and then by column of z.
    pub cholesky_entries: Vec<(usize, usize)>,
    /// For each level below the top, each group's weight by code, if it has weights.
    pub weights: Vec<Option<Vec<f64>>>,
}

impl RandomEffects {
    fn check_dims(&self) -> Result<()> {
        let in_range = self.dims.iter().all(|own| (1..=MOST_EFFECTS).contains(own));
        require(in_range, "A level has 1 to 200 effects.")
    }
}

/// The standard nodes of the levels.
pub enum Rules {
    /// This many Gauss-Hermite points in every dimension.
    Product(usize),
    ByLevel(Vec<Cubature>),
}

impl Rules {
    fn by_level(self, dims: &[usize]) -> Result<Vec<Cubature>> {
        match self {
            Self::ByLevel(rules) => Ok(rules),
            Self::Product(points) => {
                Rule::check(points)?;
                let nodes = points.checked_pow(dims.iter().sum::<usize>() as u32);
                require(
                    nodes.is_some_and(|nodes| nodes <= MOST_NODES),
                    "There are too many nodes.",
                )?;
                let rule = Rule::hermite(points);
                Ok(dims.iter().map(|&own| Cubature::product(&rule, own)).collect())
            }
        }
    }
}

/// The row models that take nested effects. Their rows are in the tree's order, as are those of z.
#[derive(Clone)]
pub enum Rows {
    CumulativeLink(Arc<CumulativeLink>),
    Multinomial(Arc<Multinomial>),
}

impl Rows {
    /// Their likelihood, whose units are the top-level clusters.
    pub fn nested(
        self,
        effects: RandomEffects,
        placement: Placement,
        rules: Rules,
    ) -> Result<Arc<dyn Likelihood>> {
        Ok(match self {
            Self::CumulativeLink(rows) => Arc::new(Nested::new(rows, effects, placement, rules)?),
            Self::Multinomial(rows) => {
                require(rows.rivals <= choices::MOST_RIVALS, "There are too many outcomes.")?;
                Arc::new(Nested::new(rows, effects, placement, rules)?)
            }
        })
    }
}

struct Nested<M> {
    rows: Arc<M>,
    tree: Arc<Tree>,
    z: Arc<Design>,
    cholesky_entries: Vec<(usize, usize)>,
    /// Each group's weight, and the product of the weights from below the top down to it.
    weights: Vec<(f64, f64)>,
    placement: Placement,
    grids: Vec<Grid>,
    /// The dimensions of a whole path.
    dims: usize,
    /// A group's share of the state.
    stride: usize,
}

impl<M: MixedRows> Nested<M> {
    fn new(
        rows: Arc<M>,
        effects: RandomEffects,
        placement: Placement,
        rules: Rules,
    ) -> Result<Self> {
        effects.check_dims()?;
        let rules = rules.by_level(&effects.dims)?;
        let RandomEffects { tree, z, dims: each, cholesky_entries, weights: given } = effects;
        require(rows.rows() == tree.order.len() && z.rows() == rows.rows(), "The rows differ.")?;
        require(z.is_plain(), "Random effects need a constant and dense columns.")?;
        require(each.len() == tree.depth() && given.len() + 1 == each.len(), "The levels differ.")?;
        let sound = rules.iter().zip(&each).all(|(rule, &own)| rule.is_sound(own));
        require(sound && rules.len() == each.len(), "Each level needs a rule of its own shape.")?;
        let dims: usize = each.iter().sum();
        require(
            cholesky_entries.iter().all(|&(c, d)| c < rows.shifted() * z.size() && d < dims),
            "No such Cholesky entry.",
        )?;
        let nodes = rules.iter().try_fold(1, |n, rule| rule.ln_weights.len().checked_mul(n));
        require(nodes.is_some_and(|nodes| nodes <= MOST_NODES), "There are too many nodes.")?;
        let mut pairs = given.iter().zip(&tree.positions[1..]);
        let counted =
            pairs.all(|(given, groups)| given.as_ref().is_none_or(|x| x.len() == groups.len()));
        require(counted, "There must be one weight per group.")?;
        let mut weights = vec![(1.0, 1.0); tree.groups.len()];
        for (at, group) in tree.groups.iter().enumerate().filter(|(_, group)| group.level > 0) {
            let own = given[group.level - 1].as_ref().map_or(1.0, |given| given[group.id]);
            weights[at] = (own, own * weights[group.parent].1);
        }
        let stride = each.iter().max().unwrap_or(&0) * (1 + dims);
        let grids = Grid::all(&rules, &each);
        Ok(Self { rows, tree, z, cholesky_entries, weights, placement, grids, dims, stride })
    }

    fn leaf_grid(&self) -> &Grid {
        &self.grids[self.grids.len() - 1]
    }

    /// How many there are in u.
    #[inline(always)]
    fn effects(&self) -> usize {
        self.rows.shifted() * self.z.size()
    }

    /// An effect's shifted predictor, and its column of z.
    #[inline(always)]
    fn place(&self, effect: usize) -> (usize, usize) {
        let width = self.z.size();
        if self.rows.shifted() == 1 { (0, effect) } else { (effect / width, effect % width) }
    }

    fn parameters(&self) -> usize {
        self.rows.parts().size + self.cholesky_entries.len()
    }

    /// The rows `[m, A]` of the group at `position`, whose level has this grid.
    fn state_rows<'a>(
        &self,
        state: &'a [f64],
        position: usize,
        grid: &'a Grid,
    ) -> impl Iterator<Item = &'a [f64]> + Clone + use<'a, M> {
        let own = &state[position * self.stride..];
        own.chunks(1 + self.dims).take(grid.dims.len()).map(|row| &row[..1 + grid.dims.end])
    }

    /// Runs of top groups, each with its part of the state.
    fn tasks<'a>(
        &self,
        units: Range<usize>,
        state: &'a mut [f64],
    ) -> Vec<(Range<usize>, &'a mut [f64])> {
        let share = self.rows.rows().div_ceil(task_count(self.work(), self.size()));
        let mut rest = &mut state[self.tree.tops[units.start] * self.stride..];
        let with_state = |units: Range<usize>| {
            let groups = self.tree.tops[units.end] - self.tree.tops[units.start];
            let own;
            (own, rest) = std::mem::take(&mut rest).split_at_mut(groups * self.stride);
            (units, own)
        };
        self.tree.runs(units, share).into_iter().map(with_state).collect()
    }

    /// One cluster's part of a task's state.
    fn nodes<'a>(
        &self,
        state: &'a mut [f64],
        task: &Range<usize>,
        groups: &Range<usize>,
    ) -> &'a mut [f64] {
        &mut state[(groups.start - self.tree.tops[task.start]) * self.stride..]
            [..groups.len() * self.stride]
    }

    #[inline(always)]
    fn task<S: Simd>(
        &self,
        simd: S,
        query: &Query,
        (units, state): (Range<usize>, &mut [f64]),
        run: Run,
    ) -> Result<Sums> {
        let kernel_params = query.kernel_params;
        let want = query.want;
        let moves_with_mode = self.placement == Placement::ModeCurvature && !query.frozen;
        let slopes = Vec::from_iter(self.z.columns());
        let mut prepared = M::Scratch::default();
        let mut modes = ModeFinder::new(self);
        let mut posterior = NodePosterior::new(simd, self, want >= Want::Gradient);
        let mut derivatives = Derivatives::new(simd, self, want == Want::Hessian, moves_with_mode);
        let mut movement = NodeMovement::new(self);
        let mut sums = Sums::zero(self.size(), want);
        let multiplier = |unit: usize| query.multipliers.map_or(1.0, |each| each[unit]);
        let is_needed = |unit: &usize| multiplier(*unit) != 0.0 || query.scores.is_some();
        for batch in self.tree.runs(units.clone(), 2 * BLOCK) {
            // A thin sample of the units should not pay for preparing the others' rows.
            let mut needed = batch.filter(is_needed);
            let Some(first) = needed.next() else { continue };
            let batch = first..needed.next_back().unwrap_or(first) + 1;
            let rows = self.tree.rows(batch.clone());
            if !self.rows.prepare(kernel_params, rows.clone(), &mut prepared) {
                return Ok(Sums::impossible(self.size(), want));
            }
            self.rows.factor(&mut prepared, !slopes.is_empty(), self.leaf_grid().vectors());
            derivatives.curvature.iter_mut().for_each(|sum| sum.begin(rows.clone()));
            for unit in batch.filter(is_needed) {
                let multiplier = multiplier(unit);
                let groups = self.tree.cluster(unit);
                let prepared = &prepared;
                let slopes = &slopes[..];
                let nodes = self.nodes(state, &units, &groups);
                let cluster =
                    &Cluster { model: self, kernel_params, prepared, slopes, groups, run };
                let adapts = self.placement == Placement::MeanVariance && !query.frozen;
                if moves_with_mode {
                    modes.find(cluster, nodes, mode::FOR_GRADIENT)?;
                } else if self.placement == Placement::Prior {
                    place_at_prior(cluster, nodes);
                }
                let value = if adapts {
                    posterior.adapt(cluster, nodes, &mut modes)?
                } else {
                    posterior.integrate(cluster, nodes, true)?
                };
                if !value.is_finite() {
                    nodes.fill(f64::NAN);
                    return Ok(Sums::impossible(self.size(), want));
                }
                sums.value += multiplier * value;
                if want >= Want::Gradient {
                    derivatives.add(cluster, nodes, &posterior, multiplier, &mut sums.hessian)?;
                    let Derivatives { score, adjoints, .. } = &mut derivatives;
                    if let Some(adjoints) = adjoints {
                        movement.add(cluster, nodes, &mut modes, adjoints, score);
                    }
                    sums.gradient
                        .iter_mut()
                        .zip(&*score)
                        .for_each(|(sum, x)| *sum += multiplier * x);
                    if query.scores.is_some() {
                        sums.scores.extend_from_slice(score);
                    }
                }
                if adapts {
                    nodes.copy_from_slice(&posterior.proposal);
                }
            }
            derivatives.curvature.iter().for_each(|sum| sum.end(self, &mut sums.hessian));
        }
        derivatives.curvature.iter_mut().for_each(|sum| sum.flush(&mut sums.hessian));
        Ok(sums)
    }
}

fn place_at_prior(cluster: &Cluster<impl MixedRows>, nodes: &mut [f64]) {
    nodes.fill(0.0);
    for g in 0..cluster.len() {
        cluster.grid(g).dims.clone().for_each(|d| nodes[cluster.node_row(g, d)][1 + d] = 1.0);
    }
}

impl<M: MixedRows> Likelihood for Nested<M> {
    fn size(&self) -> usize {
        self.parameters()
    }

    fn units(&self) -> usize {
        self.tree.tops.len() - 1
    }

    fn work(&self) -> usize {
        // Each node is visited about three times.
        self.rows.rows() * self.rows.nodes() * self.leaf_grid().vectors() * LANES * 3
    }

    fn state_size(&self) -> usize {
        self.tree.groups.len() * self.stride
    }

    fn modes(&self, kernel_params: &[f64], rough: bool, state: &mut [f64], run: Run) -> Result<()> {
        require(
            kernel_params.len() == self.size() && state.len() == self.state_size(),
            "Wrong shape.",
        )?;
        run.map(self.tasks(0..self.units(), state), |(units, state)| {
            let mut modes = ModeFinder::new(self);
            let slopes = Vec::from_iter(self.z.columns());
            let mut prepared = M::Scratch::default();
            for batch in self.tree.runs(units.clone(), BLOCK) {
                let possible =
                    self.rows.prepare(kernel_params, self.tree.rows(batch.clone()), &mut prepared);
                require(possible, "The parameters are impossible.")?;
                for groups in batch.map(|unit| self.tree.cluster(unit)) {
                    let nodes = self.nodes(state, &units, &groups);
                    let prepared = &prepared;
                    let slopes = &slopes[..];
                    modes.find(
                        &Cluster { model: self, kernel_params, prepared, slopes, groups, run },
                        nodes,
                        if rough { mode::ROUGH } else { mode::FOR_PREDICTION },
                    )?;
                }
            }
            Ok(())
        })?;
        Ok(())
    }

    fn posteriors(&self, state: &[f64]) -> Vec<GroupPosteriors> {
        let mut levels = Vec::new();
        for (grid, positions) in self.grids.iter().zip(&self.tree.positions) {
            let mut level = GroupPosteriors::with_capacity(positions.len(), grid.dims.len());
            for &position in positions {
                let rows = self.state_rows(state, position, grid);
                for row in rows.clone() {
                    level.push_centre(if M::RISES_WITH_ETA { -row[0] } else { row[0] });
                    let covariances = rows.clone().map(|other| inner(&row[1..], &other[1..]));
                    level.covariances.extend(covariances);
                }
            }
            levels.push(level);
        }
        levels
    }

    fn path_factors(&self, state: &[f64]) -> Vec<PathFactors> {
        let mut levels = Vec::new();
        for (grid, positions) in self.grids.iter().zip(&self.tree.positions) {
            let shape = [positions.len(), grid.dims.len(), grid.dims.end];
            let mut values = Vec::with_capacity(shape.iter().product());
            for &position in positions {
                for row in self.state_rows(state, position, grid) {
                    values.extend_from_slice(&row[1..]);
                }
            }
            levels.push(PathFactors { shape, values });
        }
        levels
    }

    fn sum(&self, query: &Query, state: &mut [f64], run: Run) -> Result<Sums> {
        let tasks = self.tasks(query.units(self), state);
        let sums =
            run.map(tasks, |task| dispatch!(level(), simd => self.task(simd, query, task, run)))?;
        Ok(Sums::total(sums, self.size(), query.want))
    }
}
