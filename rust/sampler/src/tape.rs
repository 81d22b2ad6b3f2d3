//! Automatic differentiation of a straight-line program of scalars, which Python records.
//!
//! It serves the sampler's priors and transforms, and the fit's patterned covariance matrices.
//! Its nodes are the inputs and then one for each step. An impossible value is NaN.

use mixedord_core::{Error, Result, require};

/// All but `Product` are functions of the step's constant plus its weighted sum of nodes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Sum,
    /// Of two nodes.
    Product,
    Exp,
    Log,
    Sqrt,
    Reciprocal,
    /// ln(1 + exp(x)).
    Softplus,
    Sin,
    Cos,
    /// One where x is positive, and zero elsewhere.
    IsPositive,
    /// Zero where x is positive, and impossible elsewhere.
    RequirePositive,
}

impl Operation {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match name {
            "sum" => Self::Sum,
            "product" => Self::Product,
            "exp" => Self::Exp,
            "log" => Self::Log,
            "sqrt" => Self::Sqrt,
            "reciprocal" => Self::Reciprocal,
            "softplus" => Self::Softplus,
            "sin" => Self::Sin,
            "cos" => Self::Cos,
            "is_positive" => Self::IsPositive,
            "require_positive" => Self::RequirePositive,
            _ => return Err(Error::Invalid(format!("There is no operation called {name:?}."))),
        })
    }

    /// The value and the first derivative.
    fn at(self, x: f64) -> (f64, f64) {
        match self {
            Self::Sum | Self::Product => (x, 1.0),
            Self::Exp => (x.exp(), x.exp()),
            Self::Log => (x.ln(), x.recip()),
            Self::Sqrt => (x.sqrt(), 0.5 / x.sqrt()),
            Self::Reciprocal => (x.recip(), -(x * x).recip()),
            Self::Softplus => (x.max(0.0) + (-x.abs()).exp().ln_1p(), (1.0 + (-x).exp()).recip()),
            Self::Sin => (x.sin(), x.cos()),
            Self::Cos => (x.cos(), -x.sin()),
            Self::IsPositive => (f64::from(x > 0.0), 0.0),
            Self::RequirePositive => (if x > 0.0 { 0.0 } else { f64::NAN }, 0.0),
        }
    }

    fn second_derivative(self, x: f64) -> f64 {
        let (value, first) = self.at(x);
        match self {
            Self::Sum | Self::Product | Self::IsPositive | Self::RequirePositive => 0.0,
            Self::Exp => value,
            Self::Log => -first / x,
            Self::Sqrt => -0.5 * first / x,
            Self::Reciprocal => -2.0 * first / x,
            Self::Softplus => first * (1.0 - first),
            Self::Sin | Self::Cos => -value,
        }
    }
}

pub struct Step {
    pub operation: Operation,
    pub constant: f64,
    /// Earlier nodes, each with its weight.
    pub terms: Vec<(usize, f64)>,
}

impl Step {
    /// The number that the operation is applied to.
    fn argument(&self, values: &[f64]) -> f64 {
        match self.factors() {
            Some((a, b)) => values[a] * values[b],
            None => {
                let terms = self.terms.iter();
                terms.fold(self.constant, |sum, &(node, weight)| sum + weight * values[node])
            }
        }
    }

    /// Visit each node that the argument depends on, with the partial derivative.
    fn for_each_partial(&self, values: &[f64], mut visit: impl FnMut(usize, f64)) {
        match self.factors() {
            Some((a, b)) => {
                visit(a, values[b]);
                visit(b, values[a]);
            }
            None => self.terms.iter().for_each(|&(node, weight)| visit(node, weight)),
        }
    }

    /// The gradient of the argument, from the gradients of the earlier nodes.
    fn argument_gradient(&self, values: &[f64], gradients: &[Vec<f64>], inputs: usize) -> Vec<f64> {
        let mut gradient = vec![0.0; inputs];
        self.for_each_partial(values, |node, partial| {
            add_multiple(&mut gradient, partial, &gradients[node]);
        });
        gradient
    }

    /// The two nodes of a product.
    fn factors(&self) -> Option<(usize, usize)> {
        (self.operation == Operation::Product).then(|| (self.terms[0].0, self.terms[1].0))
    }
}

fn add_multiple(sums: &mut [f64], multiple: f64, terms: &[f64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += multiple * term);
}

pub struct Tape {
    inputs: usize,
    steps: Vec<Step>,
}

/// The numbers of one pass, by node.
pub struct Trace {
    pub values: Vec<f64>,
    /// Of each operation, with respect to its argument.
    derivatives: Vec<f64>,
    pub adjoints: Vec<f64>,
}

impl Tape {
    pub fn new(inputs: usize, steps: Vec<Step>) -> Result<Self> {
        for (node, step) in (inputs..).zip(&steps) {
            require(step.terms.iter().all(|term| term.0 < node), "A step reads a later node.")?;
            let paired = step.operation != Operation::Product || step.terms.len() == 2;
            require(paired, "A product has two factors.")?;
        }
        Ok(Self { inputs, steps })
    }

    pub fn inputs(&self) -> usize {
        self.inputs
    }

    pub fn nodes(&self) -> usize {
        self.inputs + self.steps.len()
    }

    pub fn trace(&self) -> Trace {
        let zeros = vec![0.0; self.nodes()];
        Trace { values: zeros.clone(), derivatives: zeros.clone(), adjoints: zeros }
    }

    /// Fill the values, and clear the adjoints.
    pub fn forward(&self, point: &[f64], trace: &mut Trace) {
        let Trace { values, derivatives, adjoints } = trace;
        values[..self.inputs].copy_from_slice(point);
        for (node, step) in (self.inputs..).zip(&self.steps) {
            (values[node], derivatives[node]) = step.operation.at(step.argument(values));
        }
        adjoints.fill(0.0);
    }

    /// Carry the adjoints back to the inputs, and return theirs.
    pub fn backward<'a>(&self, trace: &'a mut Trace) -> &'a [f64] {
        let Trace { values, derivatives, adjoints } = trace;
        for (node, step) in (self.inputs..self.nodes()).zip(&self.steps).rev() {
            if adjoints[node] != 0.0 {
                let adjoint = adjoints[node] * derivatives[node];
                step.for_each_partial(values, |of, partial| adjoints[of] += adjoint * partial);
            }
        }
        &adjoints[..self.inputs]
    }

    /// The values of `nodes` at each of `points`, row by row.
    pub fn read(&self, points: &[f64], nodes: &[usize]) -> Result<Vec<f64>> {
        let whole = self.inputs > 0 && points.len().is_multiple_of(self.inputs);
        require(whole, "A point has one value per input.")?;
        self.check_nodes(nodes)?;
        let mut trace = self.trace();
        let mut found = Vec::new();
        for point in points.chunks(self.inputs) {
            self.forward(point, &mut trace);
            found.extend(nodes.iter().map(|&node| trace.values[node]));
        }
        Ok(found)
    }

    /// The values of `nodes` at one point, and their Jacobian: nodes by inputs.
    pub fn jacobian(&self, point: &[f64], nodes: &[usize]) -> Result<(Vec<f64>, Vec<f64>)> {
        self.check_nodes(nodes)?;
        let (trace, gradients) = self.forward_gradients(point)?;
        let values = nodes.iter().map(|&node| trace.values[node]).collect();
        let jacobian = nodes.iter().flat_map(|&node| &gradients[node]).copied().collect();
        Ok((values, jacobian))
    }

    /// The Hessian of a weighted sum of `nodes`. By the chain rule it is the sum, over the steps,
    /// of each one's adjoint times the curvature of that step alone.
    pub fn hessian(&self, point: &[f64], nodes: &[usize], weights: &[f64]) -> Result<Vec<f64>> {
        self.check_nodes(nodes)?;
        require(weights.len() == nodes.len(), "There must be one weight per node.")?;
        let (mut trace, gradients) = self.forward_gradients(point)?;
        nodes.iter().zip(weights).for_each(|(&node, weight)| trace.adjoints[node] += weight);
        self.backward(&mut trace);
        let mut hessian = vec![0.0; self.inputs * self.inputs];
        let mut add_outer = |multiple: f64, left: &[f64], right: &[f64]| {
            for (i, entry) in left.iter().enumerate() {
                add_multiple(&mut hessian[i * self.inputs..], multiple * entry, right);
            }
        };
        let steps = self.steps.iter().zip(&trace.adjoints[self.inputs..]);
        for (step, &adjoint) in steps.filter(|(_, adjoint)| **adjoint != 0.0) {
            if let Some((a, b)) = step.factors() {
                add_outer(adjoint, &gradients[a], &gradients[b]);
                add_outer(adjoint, &gradients[b], &gradients[a]);
            } else if step.operation != Operation::Sum {
                let second = step.operation.second_derivative(step.argument(&trace.values));
                let gradient = step.argument_gradient(&trace.values, &gradients, self.inputs);
                add_outer(adjoint * second, &gradient, &gradient);
            }
        }
        Ok(hessian)
    }

    pub fn check_nodes(&self, nodes: &[usize]) -> Result<()> {
        require(nodes.iter().all(|&node| node < self.nodes()), "No such node.")
    }

    /// A forward pass, and every node's gradient with respect to the inputs.
    fn forward_gradients(&self, point: &[f64]) -> Result<(Trace, Vec<Vec<f64>>)> {
        require(point.len() == self.inputs, "A point has one value per input.")?;
        let mut trace = self.trace();
        self.forward(point, &mut trace);
        let unit_vector = |input| (0..self.inputs).map(|k| f64::from(k == input)).collect();
        let mut gradients: Vec<Vec<f64>> = (0..self.inputs).map(unit_vector).collect();
        for (step, derivative) in self.steps.iter().zip(&trace.derivatives[self.inputs..]) {
            let mut gradient = step.argument_gradient(&trace.values, &gradients, self.inputs);
            gradient.iter_mut().for_each(|x| *x *= derivative);
            gradients.push(gradient);
        }
        Ok((trace, gradients))
    }
}
