//! Conjugate gradients with the whitened matrix A, and the quadrature that their steps give.

use super::eight::{Eight, Entry, add, inner};
use super::precision::Precision;
use fearless_simd::dispatch;
use mixedord_core::lanes::level;
use mixedord_core::{Error, Result};

/// A solve usually takes under twenty.
const MOST_STEPS: usize = 20_000;
/// A squared residual that counts as none, whatever the goal.
const NOTHING: f64 = 1e-24;
/// The trapezoid rule in ln t, for integrands with poles at a distance of pi. It has twelve digits
/// for eigenvalues of A down to 1e-6, and one digit less for each further power of ten.
const STEP: f64 = 0.6;
const NODES: std::ops::Range<i32> = -70..25;

/// One step of conjugate gradients.
struct Step<T> {
    length: T,
    /// The squared residual after it, over that before.
    shrinkage: T,
}

/// A^-1 times a vector.
pub struct Solution<T> {
    pub x: Vec<T>,
    /// The squared length of that vector.
    size: T,
    steps: Vec<Step<T>>,
}

/// Until the squared residual is below `goal` in every lane.
pub fn conjugate_gradients<T: Entry>(a: &Precision, right: &[T], goal: T) -> Result<Solution<T>> {
    dispatch!(level(), _simd => {
        let mut size = inner(right, right);
        let mut solution = Solution { x: vec![T::default(); right.len()], size, steps: Vec::new() };
        let mut residual = right.to_vec();
        let mut direction = right.to_vec();
        while size.exceeds(goal + T::all(NOTHING)) {
            if solution.steps.len() == MOST_STEPS {
                return Err(unsolved());
            }
            let product = a.times(&direction)?;
            let length = size.over(inner(&direction, &product));
            add(length, &direction, &mut solution.x);
            add(length * -1.0, &product, &mut residual);
            let before = std::mem::replace(&mut size, inner(&residual, &residual));
            let shrinkage = size.over(before);
            for (direction, &residual) in direction.iter_mut().zip(&residual) {
                *direction = residual + *direction * shrinkage;
            }
            solution.steps.push(Step { length, shrinkage });
        }
        Ok(solution)
    })
}

fn unsolved() -> Error {
    Error::Invalid(format!(
        "The crossed effects could not be solved for in {MOST_STEPS} steps, as happens when a \
         variance is huge beside the error's. Check that the groups do not fit the outcome exactly."
    ))
}

impl Solution<Eight> {
    /// z'(ln A + N) z, where N = I - A and this is the solution for N z.
    ///
    /// ln A + N is -N^2 times the integral of (A + t)^-1 / (1 + t)^2 over t > 0. The steps give
    /// Lanczos' tridiagonal matrix, and so each resolvent as a continued fraction.
    pub fn log_remainder(&self) -> Eight {
        let one = Eight::all(1.0);
        let mut integral = Eight::default();
        for node in NODES {
            let t = (STEP * f64::from(node)).exp();
            let mut fraction = Eight::default();
            for (k, step) in self.steps.iter().enumerate().rev() {
                let mut diagonal = one.over(step.length) + Eight::all(t);
                if let Some(before) = self.steps[..k].last() {
                    diagonal += before.shrinkage.over(before.length);
                }
                let beside = step.shrinkage.over(step.length * step.length);
                fraction = one.over(diagonal - beside * fraction);
            }
            integral += fraction * (STEP * t / (1.0 + t).powi(2));
        }
        integral * self.size * -1.0
    }
}
