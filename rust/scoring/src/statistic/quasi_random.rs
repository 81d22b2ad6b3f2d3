//! Standard normal nodes in many dimensions, from a scrambled Sobol' sequence.
//!
//! Each lane holds one eighth of the points, and is a rule of its own. The spread of the lanes'
//! results therefore measures the error.

use crate::buffer::Pack;
use fearless_simd::{dispatch, prelude::*};
use mixedord_core::lanes::{self, LANES, V, ln};
use mixedord_core::link::normal::above;
use std::sync::OnceLock;

pub const MOST_DIMENSIONS: usize = 1 + GENERATORS.len();
pub const MOST_POINTS: usize = 1 << BITS;
const BITS: usize = 17;
/// From their start, Newton's steps to a normal quantile take five to reach the last digits.
const NEWTON_STEPS: usize = 6;

/// For each dimension after the first, its primitive polynomial and its first direction numbers
/// (Joe and Kuo 2008).
const GENERATORS: [(u32, &[u32]); 14] = [
    (3, &[1]),
    (7, &[1, 3]),
    (11, &[1, 3, 1]),
    (13, &[1, 1, 1]),
    (19, &[1, 1, 3, 3]),
    (25, &[1, 3, 5, 13]),
    (37, &[1, 1, 5, 5, 17]),
    (41, &[1, 1, 5, 5, 5]),
    (47, &[1, 1, 7, 11, 19]),
    (55, &[1, 1, 5, 1, 1]),
    (59, &[1, 1, 1, 3, 11]),
    (61, &[1, 3, 5, 5, 31]),
    (67, &[1, 3, 3, 9, 7, 49]),
    (91, &[1, 1, 1, 15, 21, 21]),
];

/// One coordinate of the first `count` points. That is a power of two, of at least one vector.
pub fn coordinates(count: usize, dimension: usize) -> &'static [Pack] {
    type Dimensions = [OnceLock<Vec<Pack>>; MOST_DIMENSIONS];
    static KEPT: [Dimensions; BITS + 1] = [const { [const { OnceLock::new() }; _] }; _];
    KEPT[count.ilog2() as usize][dimension].get_or_init(|| {
        let directions = direction_numbers(dimension);
        let uniform = |index: usize| {
            let bits = (0..BITS).filter(|bit| index >> bit & 1 == 1);
            let digits = bits.fold(0, |digits, bit| digits ^ directions[bit]);
            (f64::from(scramble(digits, dimension)) + 0.5) / 2f64.powi(32)
        };
        let vectors = count / LANES;
        let pack = |vector: usize| std::array::from_fn(|lane| uniform(lane * vectors + vector));
        let mut packs: Vec<Pack> = (0..vectors).map(pack).collect();
        dispatch!(lanes::level(), simd => {
            for pack in &mut packs {
                *pack = normal_quantile(V::load_array_ref(simd, pack)).to_array();
            }
        });
        packs
    })
}

/// As binary fractions of 32 digits.
fn direction_numbers(dimension: usize) -> [u32; BITS] {
    let mut numbers: [u32; BITS] = std::array::from_fn(|bit| 1 << (31 - bit));
    if dimension == 0 {
        return numbers;
    }
    let (polynomial, first) = GENERATORS[dimension - 1];
    let degree = first.len();
    for bit in 0..degree {
        numbers[bit] *= first[bit];
    }
    for bit in degree..BITS {
        let lags = (1..=degree).filter(|lag| polynomial >> (degree - lag) & 1 == 1);
        let start = numbers[bit - degree] >> degree;
        numbers[bit] = lags.fold(start, |number, lag| number ^ numbers[bit - lag]);
    }
    numbers
}

/// Owen's scrambling: each digit is flipped or not by a hash of the digits before it.
fn scramble(digits: u32, dimension: usize) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    (0..32).fold(digits, |scrambled, place| {
        let before = (u64::from(digits) | 1 << 32) >> (place + 1);
        let mut hash = before | (dimension as u64) << 33;
        for _ in 0..3 {
            hash = (hash ^ hash >> 31).wrapping_mul(ODD);
        }
        scrambled ^ ((hash >> 63) as u32) << place
    })
}

/// By Newton's method on the logarithm of the nearer tail, which is concave.
#[inline(always)]
fn normal_quantile<S: Simd>(p: V<S>) -> V<S> {
    let ln_tail = ln(p.min(1.0 - p));
    let mut distance = (ln_tail * -2.0).sqrt();
    for _ in 0..NEWTON_STEPS {
        let tail = above(distance);
        distance -= (ln(tail.factor) + tail.exponent - ln_tail) / tail.z;
    }
    p.simd_lt(0.5).select(-distance, distance)
}
