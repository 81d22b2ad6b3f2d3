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
    /// The nodes that are the kernel parameters.
    pub kernel_nodes: Vec<usize>,
    /// The node that is the log prior, with the Jacobian of the constraining map.
    pub prior_node: usize,
}

/// What one caller's evaluations write to.
pub struct Workspace {
    trace: Trace,
    kernel_params: Vec<f64>,
    state: Vec<f64>,
}

impl Density {
    pub fn size(&self) -> usize {
        self.tape.inputs()
    }

    pub fn workspace(&self) -> Result<Workspace> {
        self.tape.check_nodes(&self.kernel_nodes)?;
        self.tape.check_nodes(&[self.prior_node])?;
        Ok(Workspace {
            trace: self.tape.trace(),
            kernel_params: vec![0.0; self.kernel_nodes.len()],
            state: self.state.clone(),
        })
    }

    /// The log density up to a constant, which is minus infinity where `point` is impossible.
    pub fn evaluate(
        &self,
        point: &[f64],
        gradient: &mut [f64],
        workspace: &mut Workspace,
        run: Run,
    ) -> Result<f64> {
        let sized = point.len() == self.size() && gradient.len() == self.size();
        require(sized, "There must be one value per parameter.")?;
        let Workspace { trace, kernel_params, state } = workspace;
        self.tape.forward(point, trace);
        let prior = trace.values[self.prior_node];
        if !prior.is_finite() {
            return Ok(f64::NEG_INFINITY);
        }
        for (value, &node) in kernel_params.iter_mut().zip(&self.kernel_nodes) {
            *value = trace.values[node];
        }
        state.copy_from_slice(&self.state);
        let multipliers = self.multipliers.as_deref();
        let query = Query { multipliers, ..Query::new(kernel_params, Want::Gradient) };
        let sums = self.likelihood.evaluate(&query, state, run)?;
        trace.adjoints[self.prior_node] = 1.0;
        for (&node, derivative) in self.kernel_nodes.iter().zip(&sums.gradient) {
            trace.adjoints[node] += derivative;
        }
        gradient.copy_from_slice(self.tape.backward(trace));
        let finite = gradient.iter().all(|x| x.is_finite());
        Ok(if finite { prior + sums.value } else { f64::NEG_INFINITY })
    }
}
