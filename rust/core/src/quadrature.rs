//! Gaussian quadrature rules of any order, from the recurrence of their orthonormal polynomials.
//!
//! They serve equations 8 and 14 of docs/methods.md.

/// More than Python offers, which is already beyond any use.
const MOST_POINTS: usize = 500;
/// Enough to reach a node's last bit from the widest bracket.
const MOST_BISECTIONS: usize = 80;
/// A sum of squared polynomials is rescaled here, long before it overflows.
const RESCALE_ABOVE: f64 = 1e100;

/// Ascending nodes and the logs of their weights, which sum to one. The outer weights of a long
/// rule are too small for a float.
#[derive(Clone, Debug)]
pub struct Rule {
    pub nodes: Vec<f64>,
    pub ln_weights: Vec<f64>,
}

impl Rule {
    /// Refuse a number of points that is out of range.
    pub fn check(points: usize) -> crate::Result<()> {
        crate::require(
            (1..=MOST_POINTS).contains(&points),
            "A quadrature rule has 1 to 500 points.",
        )
    }

    /// The Gauss-Hermite rule for the standard normal density.
    pub fn hermite(points: usize) -> Self {
        let mut rule = Self::from_recurrence(&vec![0.0; points], |k| k as f64);
        // Exact symmetry, so that mirrored data give a mirrored fit.
        for low in 0..points.div_ceil(2) {
            let high = points - 1 - low;
            rule.nodes[low] = if low == high { 0.0 } else { -rule.nodes[high] };
            rule.ln_weights[low] = rule.ln_weights[high];
        }
        rule
    }

    /// The generalized Gauss-Laguerre rule for the density proportional to `x^alpha e^-x`.
    pub fn laguerre(points: usize, alpha: f64) -> Self {
        let diagonal: Vec<f64> = (0..points).map(|k| 2.0 * k as f64 + alpha + 1.0).collect();
        Self::from_recurrence(&diagonal, |k| k as f64 * (k as f64 + alpha))
    }

    /// The nodes are the eigenvalues of the Jacobi matrix with this diagonal and these squared
    /// off-diagonals, found by bisection on Sturm counts. The weights are Christoffel numbers.
    fn from_recurrence(diagonal: &[f64], off_squared: impl Fn(usize) -> f64) -> Self {
        let n = diagonal.len();
        let reach = diagonal.last().unwrap_or(&0.0) + 2.0 * off_squared(n).sqrt();
        let count_below = |x: f64| {
            let mut pivot = 1.0;
            let negative = |&k: &usize| {
                pivot = diagonal[k] - x - off_squared(k) / pivot;
                pivot < 0.0
            };
            (0..n).filter(negative).count()
        };
        let node = |index: usize| {
            let mut low = -reach;
            let mut high = reach;
            for _ in 0..MOST_BISECTIONS {
                let middle = 0.5 * (low + high);
                if middle == low || middle == high {
                    break;
                }
                if count_below(middle) > index {
                    high = middle;
                } else {
                    low = middle;
                }
            }
            0.5 * (low + high)
        };
        let ln_weight = |&x: &f64| {
            let mut before = 0.0;
            let mut value = 1.0;
            let mut sum = 1.0;
            let mut ln_scale = 0.0;
            for k in 1..n {
                let next = (x - diagonal[k - 1]) * value - off_squared(k - 1).sqrt() * before;
                before = value;
                value = next / off_squared(k).sqrt();
                sum += value * value;
                if sum > RESCALE_ABOVE {
                    before /= sum.sqrt();
                    value /= sum.sqrt();
                    ln_scale += sum.ln();
                    sum = 1.0;
                }
            }
            -(ln_scale + f64::ln(sum))
        };
        let nodes: Vec<f64> = (0..n).map(node).collect();
        Self { ln_weights: nodes.iter().map(ln_weight).collect(), nodes }
    }
}

/// A rule for the standard normal density in several dimensions, with positive weights.
#[derive(Clone, Debug)]
pub struct Cubature {
    /// Nodes by dimensions.
    pub nodes: Vec<f64>,
    pub ln_weights: Vec<f64>,
}

impl Cubature {
    /// `rule` in each of `dims` dimensions, the first of which changes fastest.
    pub fn product(rule: &Rule, dims: usize) -> Self {
        let points = rule.nodes.len();
        let mut nodes = Vec::new();
        let mut ln_weights = Vec::new();
        for node in 0..points.pow(dims as u32) {
            let digits = (0..dims).map(|d| node / points.pow(d as u32) % points);
            nodes.extend(digits.clone().map(|k| rule.nodes[k]));
            ln_weights.push(digits.map(|k| rule.ln_weights[k]).sum());
        }
        Self { nodes, ln_weights }
    }

    /// Whether this is at least one node in `dims` dimensions, with every number finite.
    pub fn is_sound(&self, dims: usize) -> bool {
        !self.ln_weights.is_empty()
            && self.nodes.len() == self.ln_weights.len() * dims
            && self.nodes.iter().chain(&self.ln_weights).all(|x| x.is_finite())
    }
}
