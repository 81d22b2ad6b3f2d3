//! Whole numbers as codes from zero, and the count of each code.

use crate::lanes::level;
use crate::{Result, require};
use fearless_simd::dispatch;

/// Beyond this a float does not hold every whole number.
const EXACT: i64 = 1 << 53;

/// A number that may stand for a code.
pub trait Whole: Copy {
    /// The value, or one at least as large as `EXACT` if it is not whole.
    fn whole(self) -> i64;
}

impl Whole for i64 {
    #[inline(always)]
    fn whole(self) -> i64 {
        self
    }
}

impl Whole for u32 {
    #[inline(always)]
    fn whole(self) -> i64 {
        self.into()
    }
}

impl Whole for f64 {
    #[inline(always)]
    fn whole(self) -> i64 {
        if self as i64 as f64 == self { self as i64 } else { EXACT }
    }
}

/// The values that occur, ascending, with each row's position among them left in `codes`.
/// None unless all are whole, and near enough to one another for a table of them to be small.
pub fn rank<T: Whole>(values: &[T], codes: &mut [u32]) -> Option<Vec<i64>> {
    let (low, high) = dispatch!(level(), _ => {
        values.iter().fold((EXACT, -EXACT), |(low, high), x| (x.whole().min(low), x.whole().max(high)))
    });
    let most = (4 * values.len() + (1 << 16)).min(1 << 31) as i64;
    if low <= -EXACT || high >= EXACT || !(0..most).contains(&(high - low)) {
        return None;
    }
    let mut seen = vec![false; (high - low + 1) as usize];
    for (code, value) in codes.iter_mut().zip(values) {
        *code = (value.whole() - low) as u32;
        seen[*code as usize] = true;
    }
    let present: Vec<i64> = (low..).zip(&seen).filter(|(_, seen)| **seen).map(|(x, _)| x).collect();
    if present.len() < seen.len() {
        let mut positions = vec![0; seen.len()];
        present.iter().zip(0..).for_each(|(x, position)| positions[(x - low) as usize] = position);
        codes.iter_mut().for_each(|code| *code = positions[*code as usize]);
    }
    Some(present)
}

/// How many rows have each code below `size`.
pub fn tally(codes: &[u32], size: usize) -> Result<Vec<usize>> {
    let mut counts = vec![0; size];
    let counted = codes.iter().all(|&x| counts.get_mut(x as usize).map(|n| *n += 1).is_some());
    require(counted, "A code is out of range.").map(|()| counts)
}
