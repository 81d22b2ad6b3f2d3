//! Sums of products of derivatives, kept eight parameters at a time.

use super::tangents::Tangents;
use crate::iterative::eight::Eight;
use crate::iterative::rows::Point;
use mixedord_core::Result;
use mixedord_core::lanes::LANES;

/// A matrix that counts together with its transpose.
pub struct Half {
    /// The eights of parameters, and so the entries of a row.
    pub chunks: usize,
    pub entries: Vec<Eight>,
}

impl Half {
    pub fn zero(size: usize) -> Self {
        let chunks = size.div_ceil(LANES);
        Self { chunks, entries: vec![Eight::default(); chunks * chunks * LANES] }
    }

    /// Add A'B, with the rows of B in the order of `partner`.
    #[inline(always)]
    pub fn add_products(
        &mut self,
        a: &Tangents,
        b: &Tangents,
        partner: impl Fn(usize) -> usize,
        point: Point,
    ) -> Result<()> {
        for (j, a) in a.iter().enumerate() {
            point.run.check()?;
            for (k, b) in b.iter().enumerate() {
                let mut sums = [Eight::default(); LANES];
                for (i, a) in a.iter().enumerate() {
                    let b = b[partner(i)];
                    for lane in 0..LANES {
                        sums[lane] += b * a.0[lane];
                    }
                }
                for lane in 0..LANES {
                    self.entries[(j * LANES + lane) * self.chunks + k] += sums[lane];
                }
            }
        }
        Ok(())
    }
}
