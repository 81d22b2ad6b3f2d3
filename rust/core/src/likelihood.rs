//! What every likelihood offers: its value, gradient, Hessian and per-unit scores at
//! `kernel_params`.
//!
//! A unit is what the likelihood is a sum over: a row, or a top-level cluster. The kernel
//! parameters are a coefficient for each design column, and then the entries of the Cholesky factor
//! L.
//!
//! Random effects u = L v add to the linear predictor eta, and Pr(Y <= k) = F(cut_k - eta).

use crate::run::Run;
use crate::{Result, require};
use std::ops::Range;

/// The dimensions of v at one level: far beyond any model that can be fitted.
pub const MOST_EFFECTS: usize = 200;
/// Enough tasks to keep a large machine's threads evenly busy.
pub const MOST_TASKS: usize = 64;
/// Rows times nodes, some tens of microseconds: long beside the cost of handing a task out.
const WORK_PER_TASK: usize = 40_000;
/// The most numbers in all the tasks' own Hessians together, 32 MiB.
const MOST_HESSIAN_ENTRIES: usize = 1 << 22;

/// The highest derivative to compute. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Want {
    Value,
    Gradient,
    Hessian,
}

/// One evaluation of a likelihood.
#[derive(Clone)]
pub struct Query<'a> {
    pub kernel_params: &'a [f64],
    pub want: Want,
    /// A weight for each unit's term of the sum. Scores are of the unweighted terms.
    pub multipliers: Option<&'a [f64]>,
    /// Sum over these units only, and keep the score of each.
    pub scores: Option<Range<usize>>,
    /// Leave the quadrature nodes where the state has them.
    pub frozen: bool,
}

impl<'a> Query<'a> {
    /// Over all units, unweighted, with the nodes free to move.
    pub fn new(kernel_params: &'a [f64], want: Want) -> Self {
        Self { kernel_params, want, multipliers: None, scores: None, frozen: false }
    }

    /// The units that are summed.
    pub fn units(&self, likelihood: &impl Likelihood) -> Range<usize> {
        self.scores.clone().unwrap_or(0..likelihood.units())
    }
}

/// A log likelihood in the kernel parameters.
pub trait Likelihood: Send + Sync {
    /// The number of parameters.
    fn size(&self) -> usize;

    fn units(&self) -> usize;

    /// The cost of a pass, in rows times nodes.
    fn work(&self) -> usize;

    /// The length of the state: where the random effects were last found. NaN means nowhere yet.
    fn state_size(&self) -> usize {
        0
    }

    /// Put the state at the posterior modes of the random effects, with the curvature there.
    /// They may be `rough` where they only serve as a start.
    fn modes(&self, _params: &[f64], _rough: bool, _state: &mut [f64], _run: Run) -> Result<()> {
        Ok(())
    }

    /// Each level's posteriors, as `state` holds them. It has the length `state_size`.
    fn posteriors(&self, _state: &[f64]) -> Vec<GroupPosteriors> {
        Vec::new()
    }

    /// Each level's rows of a factor of the whole posterior covariance, as `state` holds them.
    /// Only nested levels have them.
    fn path_factors(&self, _state: &[f64]) -> Vec<PathFactors> {
        Vec::new()
    }

    /// Where random probes estimate a part of the value: what each gave, as `state` holds it.
    fn probe_terms(&self, _state: &[f64]) -> ProbeTerms {
        ProbeTerms::default()
    }

    /// The sums for a query whose shapes have been checked.
    fn sum(&self, query: &Query, state: &mut [f64], run: Run) -> Result<Sums>;

    /// The value is minus infinity where `kernel_params` is impossible, as with crossed cutpoints.
    fn evaluate(&self, query: &Query, state: &mut [f64], run: Run) -> Result<Sums> {
        require(
            query.kernel_params.len() == self.size(),
            "There must be one value per parameter.",
        )?;
        require(state.len() == self.state_size(), "The state has the wrong length.")?;
        let weighted = query.multipliers.is_none_or(|each| each.len() == self.units());
        require(weighted, "There must be one multiplier per unit.")?;
        let asked = query.scores.clone().unwrap_or(0..0);
        require(asked.start <= asked.end && asked.end <= self.units(), "No such units.")?;
        let derived = query.scores.is_none() || query.want >= Want::Gradient;
        require(derived, "Scores need the gradient.")?;
        if query.kernel_params.iter().all(|value| value.is_finite()) {
            let sums = self.sum(query, state, run)?;
            if sums.value.is_finite() {
                return Ok(sums);
            }
        }
        Ok(Sums::impossible(self.size(), query.want))
    }
}

/// One level's posteriors of the standard effects v, by group code. L v adds to eta.
pub struct GroupPosteriors {
    pub dims: usize,
    /// Modes or means: groups by dimensions.
    pub centres: Vec<f64>,
    /// Groups by dimensions by dimensions.
    pub covariances: Vec<f64>,
}

impl GroupPosteriors {
    /// With room for `groups`, which are then pushed in the order of their codes.
    pub fn with_capacity(groups: usize, dims: usize) -> Self {
        let centres = Vec::with_capacity(groups * dims);
        let covariances = Vec::with_capacity(groups * dims * dims);
        Self { dims, centres, covariances }
    }

    /// Take the next centre, as it adds to a position. That is a cutpoint less eta, so the state of
    /// cumulative-link rows holds -v. This is the one place where that sign is undone.
    pub fn push_centre(&mut self, in_position: f64) {
        self.centres.push(-in_position);
    }
}

/// One nested level's rows of A. Given independent standard normals z for a group and for those
/// above it, outermost first, its centre plus A z is a draw from the joint normal posterior.
pub struct PathFactors {
    /// Groups, the level's dimensions, and the dimensions of this level and all above it.
    pub shape: [usize; 3],
    pub values: Vec<f64>,
}

/// Each random probe's estimates. The likelihood takes their mean, so their spread shows its error.
#[derive(Default)]
pub struct ProbeTerms {
    /// Of its part of the last value.
    pub values: Vec<f64>,
    /// Of its part of the last gradient but one, times the step since. Only some probes have one.
    pub gains: Vec<f64>,
}

/// A log likelihood and its derivatives. What was not asked for is empty.
#[derive(Clone, Debug)]
pub struct Sums {
    pub value: f64,
    pub gradient: Vec<f64>,
    pub hessian: Symmetric,
    /// Units by parameters, if they were asked for.
    pub scores: Vec<f64>,
}

impl Sums {
    /// The empty sum, for `size` parameters.
    pub fn zero(size: usize, want: Want) -> Self {
        let gradient = vec![0.0; if want >= Want::Gradient { size } else { 0 }];
        let hessian = Symmetric::zero(if want == Want::Hessian { size } else { 0 });
        Self { value: 0.0, gradient, hessian, scores: Vec::new() }
    }

    /// A value of minus infinity.
    pub fn impossible(size: usize, want: Want) -> Self {
        Self { value: f64::NEG_INFINITY, ..Self::zero(size, want) }
    }

    /// The tasks' sums added in order.
    pub fn total(parts: Vec<Self>, size: usize, want: Want) -> Self {
        let add = |mut sum: Self, part: Self| {
            sum.value += part.value;
            sum.gradient.iter_mut().zip(part.gradient).for_each(|(sum, part)| *sum += part);
            sum.hessian.absorb(&part.hessian);
            sum.scores.extend(part.scores);
            sum
        };
        parts.into_iter().reduce(add).unwrap_or_else(|| Self::zero(size, want))
    }
}

/// How many tasks to cut a pass into. It depends on the data alone, never on the threads, and is
/// smaller where each task's own Hessian would take much memory.
pub fn task_count(work: usize, size: usize) -> usize {
    let affordable = (MOST_HESSIAN_ENTRIES / (size * size).max(1)).max(2);
    work.div_ceil(WORK_PER_TASK).next_multiple_of(2).clamp(1, affordable.min(MOST_TASKS))
}

/// Room after the last row for a vector that adds zeros past its end.
const SLACK: usize = 3;

/// A symmetric matrix being summed. A term off the diagonal is added once, on either side.
#[derive(Clone, Debug)]
pub struct Symmetric {
    size: usize,
    entries: Vec<f64>,
}

impl Symmetric {
    /// With `size` rows and columns.
    pub fn zero(size: usize) -> Self {
        Self { size, entries: vec![0.0; size * size + SLACK] }
    }

    /// Row `i`, to add to.
    #[inline]
    pub fn row(&mut self, i: usize) -> &mut [f64] {
        &mut self.entries[i * self.size..][..self.size]
    }

    /// The entries from (i, j) on, and the distance between rows.
    #[inline]
    pub fn corner(&mut self, i: usize, j: usize) -> (&mut [f64], usize) {
        (&mut self.entries[i * self.size + j..], self.size)
    }

    /// Add another sum of the same size.
    pub fn absorb(&mut self, other: &Self) {
        self.entries.iter_mut().zip(&other.entries).for_each(|(sum, part)| *sum += part);
    }

    /// The whole matrix, row by row.
    pub fn finish(mut self) -> Vec<f64> {
        for i in 0..self.size {
            for j in 0..i {
                let sum = self.entries[i * self.size + j] + self.entries[j * self.size + i];
                self.entries[i * self.size + j] = sum;
                self.entries[j * self.size + i] = sum;
            }
        }
        self.entries.truncate(self.size * self.size);
        self.entries
    }
}

/// The place of (i, j) in a packed lower triangle.
#[inline]
pub const fn pair(i: usize, j: usize) -> usize {
    if i >= j { i * (i + 1) / 2 + j } else { j * (j + 1) / 2 + i }
}
