//! Chains of the no-U-turn sampler, each with its own stream of random numbers.

use crate::density::{Density, Workspace};
use mixedord_core::run::Run;
use mixedord_core::{Error, Result, require};
use nuts_rs::rand::{Rng, SeedableRng, rngs::ChaCha8Rng};
use nuts_rs::{Chain as _, CpuLogpFunc, CpuMath, CpuMathError, DiagNutsSettings, HasDims};
use nuts_rs::{LogpError, Settings};
use std::collections::HashMap;
use std::fmt;

/// The work of one gradient above which threads that have no chain are worth waking for it.
const WORTH_SHARING: usize = 200_000;

#[derive(Clone, Copy)]
pub struct Schedule {
    pub warmup: usize,
    pub draws: usize,
    pub target_accept: f64,
    pub max_tree_depth: u64,
}

/// The sampler moves x, which is about standard normal, and the density is taken at
/// `centre + factor x`.
#[derive(Clone, Copy)]
pub struct Whitening<'a> {
    pub centre: &'a [f64],
    /// Square, row by row.
    pub factor: &'a [f64],
}

impl Whitening<'_> {
    fn apply(&self, x: &[f64], point: &mut [f64]) {
        let rows = self.factor.chunks(x.len()).zip(self.centre);
        for (to, (row, centre)) in point.iter_mut().zip(rows) {
            *to = centre + row.iter().zip(x).map(|(a, x)| a * x).sum::<f64>();
        }
    }

    /// The chain rule: the gradient with respect to x.
    fn whiten_gradient(&self, gradient: &[f64], whitened: &mut [f64]) {
        whitened.fill(0.0);
        for (row, derivative) in self.factor.chunks(gradient.len()).zip(gradient) {
            whitened.iter_mut().zip(row).for_each(|(sum, a)| *sum += a * derivative);
        }
    }
}

/// The draws after the warm-up.
#[derive(Default)]
pub struct Chain {
    /// Draws by parameters of the density.
    pub points: Vec<f64>,
    /// For each draw: 1 if it diverged, its number of leapfrog steps, and their size.
    pub statistics: Vec<f64>,
}

/// One chain for each start, which is a value of x and a seed. `tick` is told of every draw.
pub fn sample(
    density: &Density,
    whitening: Whitening,
    starts: Vec<(Vec<f64>, u64)>,
    schedule: Schedule,
    tick: &(dyn Fn() -> Result<()> + Sync),
    run: Run,
) -> Result<Vec<Chain>> {
    let size = density.size();
    let square = whitening.centre.len() == size && whitening.factor.len() == size * size;
    require(size > 0 && square, "The whitening has the wrong shape.")?;
    let worth_sharing = density.likelihood.work() > WORTH_SHARING;
    let pool = run.pool.filter(|pool| worth_sharing && pool.current_num_threads() > starts.len());
    run.map(starts, |(start, seed)| {
        let target = Target {
            density,
            whitening,
            workspace: density.workspace()?,
            point: vec![0.0; size],
            gradient: vec![0.0; size],
            run: Run { pool, ..run },
        };
        chain(target, &start, seed, schedule, tick)
    })
}

fn chain(
    target: Target,
    start: &[f64],
    seed: u64,
    schedule: Schedule,
    tick: &dyn Fn() -> Result<()>,
) -> Result<Chain> {
    let mut settings = DiagNutsSettings {
        num_tune: schedule.warmup as u64,
        maxdepth: schedule.max_tree_depth,
        ..Default::default()
    };
    settings.adapt_options.step_size_settings.target_accept = schedule.target_accept;
    let Target { whitening, run, .. } = target;
    let mut point = target.point.clone();
    let failed = |error| match run.check() {
        Ok(()) => Error::Invalid(format!("The sampler failed: {error:#}")),
        Err(stopped) => stopped,
    };
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut sampler = settings.new_chain(0, CpuMath::new(target), &mut random).map_err(failed)?;
    sampler.set_position(start).map_err(failed)?;
    let mut kept = Chain::default();
    for draw in 0..schedule.warmup + schedule.draws {
        let (x, progress) = sampler.draw().map_err(failed)?;
        if draw >= schedule.warmup {
            whitening.apply(&x, &mut point);
            kept.points.extend(&point);
            let steps = progress.num_steps as f64;
            kept.statistics.extend([f64::from(progress.diverging), steps, progress.step_size]);
        }
        tick()?;
    }
    Ok(kept)
}

/// The density in the shape that nuts-rs asks for.
struct Target<'a> {
    density: &'a Density,
    whitening: Whitening<'a>,
    workspace: Workspace,
    point: Vec<f64>,
    gradient: Vec<f64>,
    run: Run<'a>,
}

#[derive(Debug)]
enum Fault {
    /// The trajectory left the support, which ends it as a divergence.
    Impossible,
    Fatal(Error),
}

impl fmt::Display for Fault {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        to.write_str(match self {
            Self::Impossible => "The parameters are impossible.",
            Self::Fatal(Error::Invalid(complaint)) => complaint,
            Self::Fatal(Error::Stopped) => "It was stopped.",
            Self::Fatal(Error::TooLarge) => "It would not fit in memory.",
        })
    }
}

impl std::error::Error for Fault {}

impl LogpError for Fault {
    fn is_recoverable(&self) -> bool {
        matches!(self, Self::Impossible)
    }
}

impl HasDims for Target<'_> {
    fn dim_sizes(&self) -> HashMap<String, u64> {
        HashMap::from([("unconstrained_parameter".to_owned(), self.dim() as u64)])
    }
}

impl CpuLogpFunc for Target<'_> {
    type LogpError = Fault;
    type FlowParameters = ();
    type ExpandedVector = Vec<f64>;

    fn dim(&self) -> usize {
        self.density.size()
    }

    fn logp(&mut self, x: &[f64], whitened: &mut [f64]) -> std::result::Result<f64, Fault> {
        let Self { density, whitening, workspace, point, gradient, run } = self;
        run.check().map_err(Fault::Fatal)?;
        whitening.apply(x, point);
        let value = density.evaluate(point, gradient, workspace, *run).map_err(Fault::Fatal)?;
        whitening.whiten_gradient(gradient, whitened);
        if value.is_finite() { Ok(value) } else { Err(Fault::Impossible) }
    }

    fn expand_vector<R: Rng + ?Sized>(
        &mut self,
        _random: &mut R,
        x: &[f64],
    ) -> std::result::Result<Vec<f64>, CpuMathError> {
        Ok(x.to_vec())
    }
}
