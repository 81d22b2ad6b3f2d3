//! Working memory for a block: lines of equal width, with one cell for each row of data.

use fearless_simd::prelude::*;
use mixedord_core::lanes::{LANES, V};

/// 256 KiB, which the second-level cache holds.
const CACHED_CELLS: usize = 32_768;
/// Longer blocks gain nothing.
const MOST_BLOCK_ROWS: usize = 1024;
/// In bytes.
const CACHE_LINE: usize = 64;

/// One vector of rows, in memory.
pub type Pack = [f64; LANES];

/// Lines by rows.
pub struct Buffer<T = f64> {
    cells: Vec<T>,
    /// Where the first line starts, so that vectors do not straddle cache lines.
    start: usize,
    width: usize,
}

/// The lines above one that is being written.
pub struct Above<'a, T> {
    cells: &'a [T],
    width: usize,
}

impl<T> Above<'_, T> {
    /// One of them.
    #[inline]
    pub fn line(&self, line: usize) -> &[T] {
        &self.cells[line * self.width..][..self.width]
    }
}

impl<T: Copy + Default> Buffer<T> {
    /// Of zeros.
    pub fn new(lines: usize, width: usize) -> Self {
        let spare = CACHE_LINE / size_of::<T>();
        let cells = vec![T::default(); lines * width + spare];
        Self { start: cells.as_ptr().align_offset(CACHE_LINE).min(spare), cells, width }
    }

    /// One line, with a cell for each row.
    #[inline(always)]
    pub fn line(&self, line: usize) -> &[T] {
        &self.cells[self.start + line * self.width..][..self.width]
    }

    /// The same, to write to.
    #[inline(always)]
    pub fn line_mut(&mut self, line: usize) -> &mut [T] {
        &mut self.cells[self.start + line * self.width..][..self.width]
    }

    /// Several different lines, to write to.
    pub fn lines_mut<const N: usize>(&mut self, lines: [usize; N]) -> [&mut [T]; N] {
        let ranges = lines.map(|line| line * self.width..(line + 1) * self.width);
        self.cells[self.start..].get_disjoint_mut(ranges).expect("different lines of the buffer")
    }

    /// The earlier lines to read, and this one to write.
    #[inline]
    pub fn split(&mut self, line: usize) -> (Above<'_, T>, &mut [T]) {
        let (cells, rest) = self.cells[self.start..].split_at_mut(line * self.width);
        (Above { cells, width: self.width }, &mut rest[..self.width])
    }
}

impl Buffer {
    /// The vectors of a line that cover `rows`. Looping over these needs no bounds checks.
    #[inline(always)]
    pub fn packs(&self, line: usize, rows: usize) -> &[Pack] {
        &self.line(line).as_chunks().0[..rows.div_ceil(LANES)]
    }

    /// The same, to write to.
    #[inline(always)]
    pub fn packs_mut(&mut self, line: usize, rows: usize) -> &mut [Pack] {
        &mut self.line_mut(line).as_chunks_mut().0[..rows.div_ceil(LANES)]
    }

    /// The vector that starts at row `at`.
    #[inline(always)]
    pub fn get<S: Simd>(&self, simd: S, line: usize, at: usize) -> V<S> {
        let from = self.start + line * self.width + at;
        V::from_slice(simd, &self.cells[from..from + LANES])
    }

    /// Write the vector that starts at row `at`.
    #[inline(always)]
    pub fn set<S: Simd>(&mut self, line: usize, at: usize, value: V<S>) {
        let from = self.start + line * self.width + at;
        value.store_slice(&mut self.cells[from..from + LANES]);
    }
}

/// The first row of each vector that covers `rows`. The lanes beyond them hold stale numbers.
#[inline(always)]
pub fn vectors(rows: usize) -> impl Iterator<Item = usize> {
    (0..rows.div_ceil(LANES)).map(|vector| vector * LANES)
}

/// Rows in a block of so many lines: few enough to stay in the second-level cache.
pub fn block_width(lines: usize, rows: usize) -> usize {
    (CACHED_CELLS / lines.max(1)).min(rows).clamp(1, MOST_BLOCK_ROWS).next_multiple_of(LANES)
}
