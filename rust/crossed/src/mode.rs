//! The posterior mode, by Newton's method with each step found by conjugate gradients.
//!
//! The diagonal of H is usually preconditioner enough, so that a large model is factored only
//! once, at the mode. Whenever the iterations have cost as much as a factorization would, H is
//! factored, and that factor serves the steps that follow.
//!
//! The mode is that of equation 11 of docs/methods.md.

use crate::factor::Factor;
use crate::posterior::{JointPosterior, inner};
use mixedord_core::Result;

/// The squared distance from the mode, in posterior standard deviations, that counts as none.
pub const TOLERANCE: f64 = 1e-19;
/// The same, for a mode that only serves as a start.
pub const ROUGH: f64 = 0.01;
/// About how many more iterations a search takes with the diagonal than with a factor.
pub const EXTRA_ITERATIONS: usize = 20;
/// Newton steps. A search usually takes fewer than ten.
pub const MOST_ROUNDS: usize = 200;
/// Below this, a squared step that does not shrink to `STALLED` times the last one is rounding.
pub const ROUNDING: f64 = 1e-9;
pub const STALLED: f64 = 0.25;
/// The rounding in the log posterior, by which a good step may seem to lose.
pub const RELATIVE_SLACK: f64 = 1e-12;
pub const ABSOLUTE_SLACK: f64 = 1e-7;
/// With a smaller squared step the quadratic holds, and the step is taken whole.
pub const WHOLE_STEP: f64 = 1e-6;
/// The least fraction of a step that is tried.
pub const SHORTEST_STEP: f64 = 1e-14;
/// Conjugate gradients cut the squared residual by this times its own mean over the effects, which
/// keeps Newton's quadratic convergence, and at least to `LOOSEST` of it.
const FORCING: f64 = 0.1;
const LOOSEST: f64 = 0.01;
/// No residual need be smaller than this.
const FINEST_GOAL: f64 = 0.2 * TOLERANCE;

/// The joint posterior mode of all the effects.
pub struct Mode<'a> {
    pub v: Vec<f64>,
    /// What is left of the log posterior's slope there.
    pub slope: Vec<f64>,
    /// The factor of H at the mode.
    pub factor: Factor<'a>,
    /// Laplace's approximation to the log likelihood.
    pub value: f64,
}

enum Preconditioner<'a> {
    Diagonal(Vec<f64>),
    Factor(Factor<'a>),
}

impl<'a> Preconditioner<'a> {
    fn apply(&self, residual: &[f64]) -> Vec<f64> {
        let mut x = residual.to_vec();
        match self {
            Self::Diagonal(scales) => x.iter_mut().zip(scales).for_each(|(x, by)| *x *= by),
            Self::Factor(factor) => factor.solve(&mut x),
        }
        x
    }

    fn take_factor(&mut self) -> Option<Factor<'a>> {
        match std::mem::replace(self, Self::Diagonal(Vec::new())) {
            Self::Factor(factor) => Some(factor),
            Self::Diagonal(_) => None,
        }
    }
}

struct Search<'a, 'b> {
    posterior: &'b mut JointPosterior<'a>,
    preconditioner: Preconditioner<'a>,
    /// What may still be spent on iterations before H is factored.
    credit: usize,
}

/// The mode, searched for from `v` and perhaps with the factor of an earlier H as a `guide`. None
/// if the posterior cannot be evaluated on the way.
pub fn find<'a>(
    posterior: &mut JointPosterior<'a>,
    mut v: Vec<f64>,
    guide: Option<Factor<'a>>,
    tolerance: f64,
) -> Result<Option<Mode<'a>>> {
    let (mut value, mut slope) = posterior.expand(&v)?;
    let costs = posterior.model.costs;
    let diagonal = Preconditioner::Diagonal(Vec::new());
    let (preconditioner, credit) = match guide {
        Some(factor) => (Preconditioner::Factor(factor), 2 * costs.factor),
        None if costs.favour_factor() => (diagonal, 0),
        None => (diagonal, costs.factor + EXTRA_ITERATIONS * costs.product),
    };
    let mut search = Search { posterior, preconditioner, credit };
    let mut before = f64::INFINITY;
    for round in 0..MOST_ROUNDS {
        if !value.is_finite() {
            break;
        }
        let moved = round < 2 || before > 1.0;
        let (step, decrement) = search.step(&slope, moved)?;
        let only_rounding_is_left = before < ROUNDING && decrement > STALLED * before;
        if decrement < tolerance || only_rounding_is_left {
            let factor = search.posterior.factor(search.preconditioner.take_factor())?;
            let value = value - factor.ln_det;
            return Ok(value.is_finite().then_some(Mode { v, slope, factor, value }));
        }
        if !decrement.is_finite() {
            break;
        }
        // The posterior is log-concave, so a short enough step always gains.
        let least = value - RELATIVE_SLACK * value.abs() - ABSOLUTE_SLACK;
        let mut length = 1.0;
        v = loop {
            let trial: Vec<f64> = v.iter().zip(&step).map(|(v, step)| v + length * step).collect();
            (value, slope) = search.posterior.expand(&trial)?;
            if value >= least || decrement < WHOLE_STEP {
                break trial;
            }
            length *= 0.5;
            if length < SHORTEST_STEP {
                return Ok(None);
            }
        };
        before = decrement;
    }
    Ok(None)
}

impl Search<'_, '_> {
    /// Nearly H^-1 times `slope`, and its product with `slope`. H has `moved` much since last time.
    fn step(&mut self, slope: &[f64], moved: bool) -> Result<(Vec<f64>, f64)> {
        let costs = self.posterior.model.costs;
        let cost = match &mut self.preconditioner {
            Preconditioner::Factor(_) => costs.product + costs.solve,
            Preconditioner::Diagonal(scales) => {
                if moved && self.credit > 0 {
                    *scales = self.posterior.scales()?;
                }
                costs.product
            }
        };
        let mut step = vec![0.0; slope.len()];
        let mut residual = slope.to_vec();
        let mut direction = step.clone();
        let mut before = f64::INFINITY;
        let mut goal = None;
        while self.credit > 0 {
            let scaled = self.preconditioner.apply(&residual);
            let size = inner(&residual, &scaled);
            if goal.is_none() && (size < TOLERANCE || !size.is_finite()) {
                return Ok((step, size));
            }
            // A step need be no more exact than the quadratic that it maximizes.
            let enough = size * (FORCING * size / slope.len() as f64).min(LOOSEST);
            if size <= *goal.get_or_insert(enough.max(FINEST_GOAL)) {
                let decrement = inner(&step, slope);
                return Ok((step, decrement));
            }
            direction.iter_mut().zip(scaled).for_each(|(d, x)| *d = x + *d * (size / before));
            let product = self.posterior.times(&direction)?;
            let length = size / inner(&direction, &product);
            step.iter_mut().zip(&direction).for_each(|(step, d)| *step += length * d);
            residual.iter_mut().zip(product).for_each(|(residual, x)| *residual -= length * x);
            before = size;
            self.credit = self.credit.saturating_sub(cost);
        }
        let factor = self.posterior.factor(self.preconditioner.take_factor())?;
        let sound = factor.ln_det.is_finite();
        self.preconditioner = Preconditioner::Factor(factor);
        self.credit = 2 * costs.factor;
        let step = self.preconditioner.apply(slope);
        let decrement = if sound { inner(&step, slope) } else { f64::NAN };
        Ok((step, decrement))
    }
}
