//! Eight-lane vectors, the choice of instruction set, and the elementary functions on them.
//!
//! A function that takes a vector must be `#[inline(always)]` and be reached from `dispatch!` or
//! `Simd::vectorize`; otherwise it is compiled without the wide instructions.

use fearless_simd::{Level, f64x4, f64x8, prelude::*, u64x8};
use std::f64::consts::{LN_2, LOG2_E, SQRT_2};
use std::sync::OnceLock;

/// Eight numbers, on the instruction set `S`.
pub type V<S> = f64x8<S>;
/// The numbers in a `V`.
pub const LANES: usize = 8;

const MANTISSA: u64 = (1 << 52) - 1;
const TWO_TO_52: f64 = (1u64 << 52) as f64;

/// The instruction sets that this machine runs, by name, narrowest first.
pub fn levels() -> Vec<(&'static str, Level)> {
    let mut found = vec![("baseline", Level::baseline())];
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    {
        found.extend(Level::new().as_avx2().map(|simd| ("avx2", Level::Avx2(simd))));
        found.extend(Level::new().as_avx512().map(|simd| ("avx512", Level::Avx512(simd))));
    }
    #[cfg(target_arch = "aarch64")]
    found.push(("neon", Level::new()));
    found
}

/// The set in use: the widest, unless `MIXEDORD_SIMD` names another that this machine runs.
pub fn chosen() -> (&'static str, Level) {
    static CHOSEN: OnceLock<(&'static str, Level)> = OnceLock::new();
    *CHOSEN.get_or_init(|| {
        let found = levels();
        let wanted = std::env::var("MIXEDORD_SIMD").unwrap_or_default();
        *found.iter().find(|(name, _)| *name == wanted).unwrap_or(&found[found.len() - 1])
    })
}

/// The instruction set in use, for `dispatch!`.
#[inline]
pub fn level() -> Level {
    chosen().1
}

/// `x` in every lane.
#[inline(always)]
pub fn splat<S: Simd>(simd: S, x: f64) -> V<S> {
    V::splat(simd, x)
}

/// The first eight values, with zeros where the slice ends early.
#[inline(always)]
pub fn load<S: Simd>(simd: S, from: &[f64]) -> V<S> {
    match from.first_chunk() {
        Some(whole) => V::load_array_ref(simd, whole),
        None => V::load_array(simd, std::array::from_fn(|i| from.get(i).copied().unwrap_or(0.0))),
    }
}

/// Write as many lanes as fit.
#[inline(always)]
pub fn store<S: Simd>(x: V<S>, to: &mut [f64]) {
    match to.first_chunk_mut() {
        Some(whole) => x.store_array(whole),
        None => to.copy_from_slice(&x.to_array()[..to.len()]),
    }
}

/// The inner product of two slices of the same length.
#[inline(always)]
pub fn dot<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    let (a_whole, a_rest) = a.as_chunks();
    let (b_whole, b_rest) = b.as_chunks();
    let mut sum = splat(simd, 0.0);
    for (a, b) in a_whole.iter().zip(b_whole) {
        sum = V::load_array_ref(simd, a).mul_add(V::load_array_ref(simd, b), sum);
    }
    a_rest.iter().zip(b_rest).fold(sum.reduce_sum(), |sum, (a, b)| sum + a * b)
}

/// Four rows of four numbers as four columns.
#[inline(always)]
pub fn transpose<S: Simd>([a, b, c, d]: [f64x4<S>; 4]) -> [f64x4<S>; 4] {
    let (a, c) = a.interleave(c);
    let (b, d) = b.interleave(d);
    let (first, second) = a.interleave(b);
    let (third, fourth) = c.interleave(d);
    [first, second, third, fourth]
}

/// A sum in four strands, which the compiler may vectorize without changing its value.
#[inline]
pub fn sum(values: &[f64]) -> f64 {
    let (whole, rest) = values.as_chunks::<4>();
    let strands = whole.iter().fold([0.0; 4], |sums, x| std::array::from_fn(|i| sums[i] + x[i]));
    (strands[0] + strands[2]) + (strands[1] + strands[3]) + rest.iter().sum::<f64>()
}

/// `x` held between two limits. A NaN passes through.
#[inline(always)]
pub fn limit<S: Simd>(x: V<S>, low: f64, high: f64) -> V<S> {
    splat(x.simd, high).min(splat(x.simd, low).max(x))
}

/// A polynomial with ascending coefficients, as two interleaved Horner chains.
#[inline(always)]
pub fn polynomial<S: Simd, const N: usize>(x: V<S>, coefficients: &[f64; N]) -> V<S> {
    let square = x * x;
    let mut chains = [splat(x.simd, coefficients[N - 1]), splat(x.simd, coefficients[N - 2])];
    for i in 2..N {
        chains[i % 2] = chains[i % 2].mul_add(square, coefficients[N - 1 - i]);
    }
    chains[N % 2].mul_add(x, chains[(N - 1) % 2])
}

/// `(2^n, e^r - 1)` where `x = n ln 2 + r`, for `x` in [-708, 709].
#[inline(always)]
fn exp_parts<S: Simd>(x: V<S>) -> (V<S>, V<S>) {
    // Chebyshev fit of (e^r - 1 - r) / r^2 on |r| <= ln(2) / 2.
    const TAIL: [f64; 10] = [
        0.5000000000000001,
        0.16666666666666669,
        0.041666666666624164,
        0.008333333333330065,
        0.0013888888917196719,
        0.00019841269863040545,
        2.4801521322368692e-05,
        2.7557268480310024e-06,
        2.7620075879983367e-07,
        2.5100375832561234e-08,
    ];
    // ln 2 in two parts, the first short enough for n times it to be exact.
    const HIGH: f64 = 2977044471.0 / 4294967296.0;
    const LOW: f64 = 1.9082149292705877e-10;
    // Adding this rounds to an integer and leaves the biased exponent in the low bits.
    const ROUND: f64 = 1.5 * TWO_TO_52 + 1023.0;
    let rounded = x.mul_add(LOG2_E, ROUND);
    let n = rounded - ROUND;
    let r = n.mul_add(-LOW, n.mul_add(-HIGH, x));
    (V::from_bits(rounded.to_bits() << 52), (r * r).mul_add(polynomial(r, &TAIL), r))
}

/// `e^x`, for callers that know `x` is in [-708, 709].
#[inline(always)]
pub fn exp_in_range<S: Simd>(x: V<S>) -> V<S> {
    let (power, rest) = exp_parts(x);
    power.mul_add(rest, power)
}

/// `e^x`: exactly zero below -708, and `e^709` above 709.
#[inline(always)]
pub fn exp<S: Simd>(x: V<S>) -> V<S> {
    x.simd_lt(-708.0).select(splat(x.simd, 0.0), exp_in_range(limit(x, -708.0, 709.0)))
}

/// `(e^-x, 1 - e^-x)` for `x >= 0`, each with full relative accuracy.
#[inline(always)]
pub fn decay<S: Simd>(x: V<S>) -> (V<S>, V<S>) {
    let (power, rest) = exp_parts(splat(x.simd, -708.0).max(-x));
    let value = x.simd_gt(708.0).select(splat(x.simd, 0.0), power.mul_add(rest, power));
    (value, (-power).mul_add(rest, 1.0 - power))
}

/// A running product of positive numbers, held as mantissa and exponent so it cannot underflow.
#[derive(Clone, Copy)]
pub struct Product<S: Simd> {
    mantissa: V<S>,
    biased_exponent: u64x8<S>,
    factors: f64,
}

impl<S: Simd> Product<S> {
    /// The empty product.
    #[inline(always)]
    pub fn one(simd: S) -> Self {
        Self { mantissa: splat(simd, 1.0), biased_exponent: u64x8::splat(simd, 0), factors: 0.0 }
    }

    /// Multiply by a positive, normal number.
    #[inline(always)]
    pub fn times(&mut self, factor: V<S>) {
        let bits = (self.mantissa * factor).to_bits();
        self.biased_exponent += bits >> 52;
        self.mantissa = V::from_bits((bits & MANTISSA) | 1f64.to_bits());
        self.factors += 1.0;
    }

    /// The logarithm of the product so far.
    #[inline(always)]
    pub fn ln(self) -> V<S> {
        let exponent = V::from_bits(self.biased_exponent | TWO_TO_52.to_bits())
            - (TWO_TO_52 + 1023.0 * self.factors);
        let above = self.mantissa.simd_gt(SQRT_2);
        let m = above.select(self.mantissa * 0.5, self.mantissa);
        above.select(exponent + 1.0, exponent).mul_add(LN_2, twice_atanh((m - 1.0) / (m + 1.0)))
    }
}

/// `ln((1 + s) / (1 - s))` for `|s| <= 0.172`.
#[inline(always)]
fn twice_atanh<S: Simd>(s: V<S>) -> V<S> {
    let series: [f64; 10] = std::array::from_fn(|i| 2.0 / (2 * i + 1) as f64);
    s * polynomial(s * s, &series)
}

/// The logarithm of a positive, finite, normal number.
#[inline(always)]
pub fn ln<S: Simd>(x: V<S>) -> V<S> {
    let mut product = Product::one(x.simd);
    product.times(x);
    product.ln()
}

/// `ln(1 + x)` for `x > -1`.
#[inline(always)]
pub fn ln_1p<S: Simd>(x: V<S>) -> V<S> {
    x.abs().simd_lt(0.25).select(twice_atanh(x / (x + 2.0)), ln(x + 1.0))
}
