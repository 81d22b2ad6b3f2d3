//! A straight-line program of scalars, differentiated in reverse.
//!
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
    /// Zero where x is positive, and impossible elsewhere.
    Wall,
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
            "wall" => Self::Wall,
            _ => return Err(Error::Invalid(format!("There is no operation called {name:?}."))),
        })
    }

    /// The value and the slope.
    fn at(self, x: f64) -> (f64, f64) {
        match self {
            Self::Sum | Self::Product => (x, 1.0),
            Self::Exp => (x.exp(), x.exp()),
            Self::Log => (x.ln(), x.recip()),
            Self::Sqrt => (x.sqrt(), 0.5 / x.sqrt()),
            Self::Reciprocal => (x.recip(), -(x * x).recip()),
            Self::Softplus => (x.max(0.0) + (-x.abs()).exp().ln_1p(), (1.0 + (-x).exp()).recip()),
            Self::Wall => (if x > 0.0 { 0.0 } else { f64::NAN }, 0.0),
        }
    }
}

pub struct Step {
    pub operation: Operation,
    pub constant: f64,
    /// Earlier nodes, each with its weight.
    pub terms: Vec<(usize, f64)>,
}

pub struct Tape {
    inputs: usize,
    steps: Vec<Step>,
}

/// The numbers of one pass, by node.
pub struct Trace {
    pub values: Vec<f64>,
    slopes: Vec<f64>,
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
        Trace { values: zeros.clone(), slopes: zeros.clone(), adjoints: zeros }
    }

    /// Fill the values, and clear the adjoints.
    pub fn forward(&self, point: &[f64], trace: &mut Trace) {
        let Trace { values, slopes, adjoints } = trace;
        values[..self.inputs].copy_from_slice(point);
        for (node, step) in (self.inputs..).zip(&self.steps) {
            let terms = step.terms.iter();
            let x = match step.operation {
                Operation::Product => terms.map(|&(of, _)| values[of]).product(),
                _ => terms.fold(step.constant, |sum, &(of, weight)| sum + weight * values[of]),
            };
            (values[node], slopes[node]) = step.operation.at(x);
        }
        adjoints.fill(0.0);
    }

    /// Carry the adjoints back to the inputs, and return theirs.
    pub fn backward<'a>(&self, trace: &'a mut Trace) -> &'a [f64] {
        let Trace { values, slopes, adjoints } = trace;
        for (node, step) in (self.inputs..self.nodes()).zip(&self.steps).rev() {
            if adjoints[node] == 0.0 {
                continue;
            }
            let pull = adjoints[node] * slopes[node];
            if let (Operation::Product, &[(a, _), (b, _)]) = (step.operation, &step.terms[..]) {
                adjoints[a] += pull * values[b];
                adjoints[b] += pull * values[a];
            } else {
                step.terms.iter().for_each(|&(of, weight)| adjoints[of] += pull * weight);
            }
        }
        &adjoints[..self.inputs]
    }

    /// The values of `nodes` at each of `points`, row by row.
    pub fn read(&self, points: &[f64], nodes: &[usize]) -> Result<Vec<f64>> {
        let whole = self.inputs > 0 && points.len().is_multiple_of(self.inputs);
        require(whole, "A point has one value per input.")?;
        require(nodes.iter().all(|&node| node < self.nodes()), "No such node.")?;
        let (mut trace, mut found) = (self.trace(), Vec::new());
        for point in points.chunks(self.inputs) {
            self.forward(point, &mut trace);
            found.extend(nodes.iter().map(|&node| trace.values[node]));
        }
        Ok(found)
    }
}
