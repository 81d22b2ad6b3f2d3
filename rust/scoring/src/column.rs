//! Borrowed input columns, of any numeric type and in any number of chunks.

use crate::lookup::Lookup;
use crate::program::{Program, Registers, Slot};
use mixedord_core::lanes::LANES;
use mixedord_core::prefetch::Prefetcher;
use mixedord_core::{Result, require};
use std::ops::Range;

macro_rules! chunks {
    ($($variant:ident $type:ty => $find:ident $wide:ty),*) => {
        /// Consecutive rows of one column.
        #[derive(Clone, Copy)]
        pub enum Chunk<'a> {
            $($variant(&'a [$type])),*
        }

        impl Chunk<'_> {
            fn len(self) -> usize {
                match self {
                    $(Self::$variant(values) => values.len()),*
                }
            }

            fn expect(self, from: usize, ahead: &mut Prefetcher) {
                match self {
                    $(Self::$variant(values) => ahead.expect(&values[from..])),*
                }
            }

            fn numbers(self, from: usize, to: &mut [f64]) {
                match self {
                    $(Self::$variant(values) => {
                        to.iter_mut().zip(&values[from..]).for_each(|(to, &x)| *to = x as f64)
                    })*
                }
            }

            fn codes(self, from: usize, lookup: &Lookup, slot: Slot, to: &mut [u32]) {
                match self {
                    $(Self::$variant(values) => {
                        for (to, &x) in to.iter_mut().zip(&values[from..]) {
                            *to = lookup.$find(x as $wide).unwrap_or_else(|| slot.absent(x as f64));
                        }
                    })*
                }
            }
        }
    };
}

chunks! {
    F64 f64 => number f64, F32 f32 => number f64,
    I64 i64 => whole i64, I32 i32 => whole i64, I16 i16 => whole i64, I8 i8 => whole i64,
    U32 u32 => whole i64, U16 u16 => whole i64, U8 u8 => whole i64
}

/// NaN is a missing value.
pub struct Column<'a> {
    chunks: Vec<Chunk<'a>>,
    /// The first row of each chunk, and then the number of rows.
    starts: Vec<usize>,
}

impl<'a> Column<'a> {
    /// The chunks end to end.
    pub fn new(chunks: Vec<Chunk<'a>>) -> Self {
        let mut starts = vec![0];
        for chunk in &chunks {
            starts.push(starts[starts.len() - 1] + chunk.len());
        }
        Self { chunks, starts }
    }

    fn rows(&self) -> usize {
        self.starts[self.chunks.len()]
    }

    /// Visit each chunk that holds some of `rows`, with its first such row and their places.
    #[inline]
    fn visit(&self, rows: &Range<usize>, mut read: impl FnMut(Chunk<'a>, usize, Range<usize>)) {
        let mut row = rows.start;
        let mut chunk = self.starts.partition_point(|&start| start <= row) - 1;
        while row < rows.end {
            let end = rows.end.min(self.starts[chunk + 1]);
            read(self.chunks[chunk], row - self.starts[chunk], row - rows.start..end - rows.start);
            row = end;
            chunk += 1;
        }
    }
}

/// One column for each input of a program, in its order.
pub struct Inputs<'a> {
    pub rows: usize,
    pub numbers: Vec<Column<'a>>,
    pub keys: Vec<(Column<'a>, &'a Lookup)>,
}

impl<'a> Inputs<'a> {
    pub(crate) fn check(&self, program: &Program) -> Result<()> {
        let counted =
            self.numbers.len() == program.numbers.len() && self.keys.len() == program.keys.len();
        require(counted, "Each input of the program needs one column.")?;
        require(
            self.columns().all(|column| column.rows() == self.rows),
            "The columns differ in length.",
        )
    }

    /// Tell `ahead` of the block that starts at `row`.
    pub(crate) fn expect(&self, row: usize, ahead: &mut Prefetcher) {
        for column in self.columns() {
            column
                .visit(&(row..self.rows.min(row + 1)), |chunk, from, _| chunk.expect(from, ahead));
        }
    }

    fn columns(&self) -> impl Iterator<Item = &Column<'a>> {
        self.numbers.iter().chain(self.keys.iter().map(|key| &key.0))
    }

    pub(crate) fn load(&self, program: &Program, rows: Range<usize>, to: &mut Registers<'a>) {
        for (column, input) in self.numbers.iter().zip(&program.numbers) {
            let line = to.numbers.line_mut(input.step);
            let borrowed = &mut to.borrowed[input.step];
            *borrowed = None;
            column.visit(&rows, |chunk, from, places| match chunk {
                Chunk::F64(values) if places.len() == rows.len().next_multiple_of(LANES) => {
                    *borrowed = Some(&values[from..][..rows.len()])
                }
                _ => chunk.numbers(from, &mut line[places]),
            });
        }
        for ((column, lookup), &(step, slot)) in self.keys.iter().zip(&program.keys) {
            let line = to.codes.line_mut(step);
            column.visit(&rows, |chunk, from, places| {
                chunk.codes(from, lookup, slot, &mut line[places])
            });
        }
    }
}
