//! One number, or eight side by side: the entries of vectors that are solved for together.
//!
//! Eight fill a cache line, so a scattered entry of eight vectors costs about as much as that of
//! one. Inside `dispatch!` their arithmetic becomes vector instructions.

use mixedord_core::lanes::LANES;
use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};

/// An entry of one vector, or of several.
pub trait Entry:
    Copy
    + Default
    + Send
    + Sync
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Mul<f64, Output = Self>
    + AddAssign
    + SubAssign
{
    /// The quotient, and zero where `by` is not positive, as for a vector that is already solved.
    fn over(self, by: Self) -> Self;

    /// Whether some lane is greater than that of `other`.
    fn exceeds(self, other: Self) -> bool;

    /// `x` in every lane.
    fn all(x: f64) -> Self;
}

impl Entry for f64 {
    #[inline(always)]
    fn over(self, by: Self) -> Self {
        if by > 0.0 { self / by } else { 0.0 }
    }

    #[inline(always)]
    fn exceeds(self, other: Self) -> bool {
        self > other
    }

    #[inline(always)]
    fn all(x: f64) -> Self {
        x
    }
}

/// The same entry of eight vectors.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Eight(pub [f64; LANES]);

impl Eight {
    #[inline(always)]
    fn zip(mut self, other: Self, operation: impl Fn(f64, f64) -> f64) -> Self {
        for lane in 0..LANES {
            self.0[lane] = operation(self.0[lane], other.0[lane]);
        }
        self
    }

    /// The sum of the lanes.
    #[inline(always)]
    pub fn sum(self) -> f64 {
        let x = self.0;
        ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]))
    }
}

impl Entry for Eight {
    #[inline(always)]
    fn over(self, by: Self) -> Self {
        self.zip(by, f64::over)
    }

    #[inline(always)]
    fn exceeds(self, other: Self) -> bool {
        self.0.iter().zip(other.0).any(|(&own, their)| own > their)
    }

    #[inline(always)]
    fn all(x: f64) -> Self {
        Self([x; LANES])
    }
}

impl Add for Eight {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        self.zip(other, f64::add)
    }
}

impl Sub for Eight {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self.zip(other, f64::sub)
    }
}

impl Mul for Eight {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        self.zip(other, f64::mul)
    }
}

impl Mul<f64> for Eight {
    type Output = Self;

    #[inline(always)]
    fn mul(self, by: f64) -> Self {
        self * Self::all(by)
    }
}

impl AddAssign for Eight {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Eight {
    #[inline(always)]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

/// The inner products, lane by lane.
#[inline(always)]
pub fn inner<T: Entry>(a: &[T], b: &[T]) -> T {
    let mut sum = T::default();
    for (&a, &b) in a.iter().zip(b) {
        sum += a * b;
    }
    sum
}

/// `out += by x`.
#[inline(always)]
pub fn add<T: Entry>(by: T, x: &[T], out: &mut [T]) {
    for (out, &x) in out.iter_mut().zip(x) {
        *out += by * x;
    }
}
