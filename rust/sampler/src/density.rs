//! The log posterior: a likelihood of some nodes of a tape, plus the node that is the log prior.

use crate::tape::{Tape, Trace};
use mixedord_core::likelihood::{Likelihood, Query, Want};
use mixedord_core::run::Run;
use mixedord_core::{Result, require};
use std::sync::Arc;

pub struct Density {
    pub likelihood: Arc<dyn Likelihood>,
    pub multipliers: Option<Vec<f64>>,
    /// Every evaluation starts from this state, so that none depends on those before it.
    pub state: Vec<f64>,
    pub tape: Arc<Tape>,
    /// The nodes that are the likelihood's parameters.
    pub raw: Vec<usize>,
    /// The node that is the log prior, with the Jacobian of the constraining map.
    pub prior: usize,
}

/// What one caller's evaluations write to.
pub struct Scratch {
    trace: Trace,
    theta: Vec<f64>,
    state: Vec<f64>,
}

impl Density {
    pub fn size(&self) -> usize {
        self.tape.inputs()
    }

    pub fn scratch(&self) -> Result<Scratch> {
        let known = self.raw.iter().chain([&self.prior]).all(|&node| node < self.tape.nodes());
        require(known, "No such node.")?;
        let (theta, state) = (vec![0.0; self.raw.len()], self.state.clone());
        Ok(Scratch { trace: self.tape.trace(), theta, state })
    }

    /// The log density up to a constant, which is minus infinity where `point` is impossible.
    pub fn evaluate(
        &self,
        point: &[f64],
        gradient: &mut [f64],
        scratch: &mut Scratch,
        run: Run,
    ) -> Result<f64> {
        let sized = point.len() == self.size() && gradient.len() == self.size();
        require(sized, "There must be one value per parameter.")?;
        let Scratch { trace, theta, state } = scratch;
        self.tape.forward(point, trace);
        let prior = trace.values[self.prior];
        if !prior.is_finite() {
            return Ok(f64::NEG_INFINITY);
        }
        theta.iter_mut().zip(&self.raw).for_each(|(to, &node)| *to = trace.values[node]);
        state.copy_from_slice(&self.state);
        let multipliers = self.multipliers.as_deref();
        let query = Query { multipliers, ..Query::new(theta, Want::Gradient) };
        let sums = self.likelihood.evaluate(&query, state, run)?;
        trace.adjoints[self.prior] = 1.0;
        self.raw.iter().zip(&sums.gradient).for_each(|(&node, x)| trace.adjoints[node] += x);
        gradient.copy_from_slice(self.tape.backward(trace));
        let finite = gradient.iter().all(|x| x.is_finite());
        Ok(if finite { prior + sums.value } else { f64::NEG_INFINITY })
    }
}
