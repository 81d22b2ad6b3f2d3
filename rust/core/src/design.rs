//! Design matrices, held as columns and as codes, and the products that derivatives need of them.
//!
//! These give the linear predictors, equations 1 and 2 of docs/methods.md.

use crate::lanes::{V, dot, level};
use crate::likelihood::{Symmetric, pair, task_count};
use crate::products::{BLOCK, add_columns, products, scatter, sum_lanes};
use crate::run::{Run, pieces};
use crate::shared::Shared;
use crate::{Result, require};
use fearless_simd::{dispatch, prelude::*};
use std::ops::Range;
use std::sync::Arc;

/// The columns of one coded term. The Hessian is dense, so more could not be fitted.
const MOST_CODES: usize = 1 << 16;

static ONES: [f64; BLOCK] = [1.0; BLOCK];

/// `width` columns, of which each row has the one named by its code.
#[derive(Clone)]
pub struct Coded {
    pub codes: Shared<u32>,
    /// The nonzero entry, 1 if none.
    pub values: Option<Shared<f64>>,
    pub width: usize,
}

/// The columns are a constant if there is one, then the dense ones, then the coded ones.
pub struct Design {
    rows: usize,
    constant: bool,
    dense: Vec<Shared<f64>>,
    /// Each with the position of its first column.
    coded: Vec<(usize, Coded)>,
    size: usize,
}

impl Design {
    /// Every column has `rows` entries.
    pub fn new(
        rows: usize,
        constant: bool,
        dense: Vec<Shared<f64>>,
        coded: Vec<Coded>,
    ) -> Result<Self> {
        let mut numbers = dense.iter().chain(coded.iter().flat_map(|coded| &coded.values));
        require(numbers.all(|column| column.len() == rows), "A column has the wrong length.")?;
        let mut size = usize::from(constant) + dense.len();
        let mut placed = Vec::new();
        for coded in coded {
            let codes = &coded.codes;
            let largest = codes.iter().fold(0, |largest, &code| code.max(largest)) as usize;
            require(codes.len() == rows && largest < coded.width, "A code is out of range.")?;
            require(coded.width <= MOST_CODES, "A coded term has too many columns.")?;
            size += coded.width;
            placed.push((size - coded.width, coded));
        }
        Ok(Self { rows, constant, dense, coded: placed, size })
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns, which is also that of parameters.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The dense columns, without the constant.
    pub fn columns(&self) -> impl Iterator<Item = &[f64]> {
        self.dense.iter().map(|column| &**column)
    }

    /// Whether this is a constant and dense columns alone, as random effects need.
    pub fn is_plain(&self) -> bool {
        self.constant && self.coded.is_empty()
    }

    /// The constant and the dense columns over at most `BLOCK` rows.
    #[inline(always)]
    pub fn block(&self, rows: Range<usize>) -> impl Iterator<Item = &[f64]> {
        (0..self.plain_size()).map(
            #[inline(always)]
            move |j| match j.checked_sub(usize::from(self.constant)) {
                Some(j) => &self.dense[j][rows.clone()],
                None => &ONES[..rows.len()],
            },
        )
    }

    #[inline(always)]
    fn plain_size(&self) -> usize {
        usize::from(self.constant) + self.dense.len()
    }

    /// Each coded term's position, codes and values over at most `BLOCK` rows.
    #[inline]
    fn coded(&self, rows: Range<usize>) -> impl Iterator<Item = (usize, &[u32], &[f64])> {
        self.coded.iter().map(move |(at, coded)| {
            let values = coded.values.as_ref().map(|values| &values[rows.clone()]);
            (*at, &coded.codes[rows.clone()], values.unwrap_or(&ONES[..rows.len()]))
        })
    }

    /// `out += X kernel_params` over `rows`.
    pub fn apply(&self, kernel_params: &[f64], rows: Range<usize>, out: &mut [f64]) {
        dispatch!(level(), simd => {
            for (rows, out) in pieces(rows, BLOCK).zip(out.chunks_mut(BLOCK)) {
                let mut columns = self.block(rows.clone());
                let mut done = 0;
                while done < self.plain_size() {
                    let kernel_params = &kernel_params[done..];
                    let out = &mut out[..rows.len()];
                    done += match self.plain_size() - done {
                        4.. => add_columns::<_, 4>(simd, take(&mut columns), kernel_params, out),
                        3 => add_columns::<_, 3>(simd, take(&mut columns), kernel_params, out),
                        _ => add_columns::<_, 1>(simd, take(&mut columns), kernel_params, out),
                    };
                }
                for (at, codes, values) in self.coded(rows) {
                    for ((out, &code), value) in out.iter_mut().zip(codes).zip(values) {
                        *out += kernel_params[at + code as usize] * value;
                    }
                }
            }
        })
    }

    /// `out += X' by` over `rows`.
    pub fn transposed(&self, rows: Range<usize>, by: &[f64], out: &mut [f64]) {
        dispatch!(level(), simd => {
            for (rows, by) in pieces(rows, BLOCK).zip(by.chunks(BLOCK)) {
                for (column, out) in self.block(rows.clone()).zip(out.iter_mut()) {
                    *out += dot(simd, column, &by[..rows.len()]);
                }
                for (at, codes, values) in self.coded(rows) {
                    for ((by, &code), value) in by.iter().zip(codes).zip(values) {
                        out[at + code as usize] += by * value;
                    }
                }
            }
        })
    }

    /// `out += X' by` where `by` has a vector for each of at most `BLOCK` rows.
    #[inline(always)]
    pub fn transposed_lanes<S: Simd>(&self, simd: S, start: usize, by: &[V<S>], out: &mut [V<S>]) {
        let rows = start..start + by.len();
        let mut columns = self.block(rows.clone());
        let mut done = 0;
        while done < self.plain_size() {
            let out = &mut out[done..];
            done += match self.plain_size() - done {
                4.. => sum_lanes::<_, 4>(simd, take(&mut columns), by, out),
                3 => sum_lanes::<_, 3>(simd, take(&mut columns), by, out),
                2 => sum_lanes::<_, 2>(simd, take(&mut columns), by, out),
                _ => sum_lanes::<_, 1>(simd, take(&mut columns), by, out),
            };
        }
        for (at, codes, values) in self.coded(rows) {
            for ((by, &code), &value) in by.iter().zip(codes).zip(values) {
                let out = &mut out[at + code as usize];
                *out = by.mul_add(value, *out);
            }
        }
    }

    /// X'X, row by row.
    pub fn gram(self: &Arc<Self>, run: Run) -> Result<Vec<f64>> {
        let part = Part { predictor: 0, at: 0, design: self.clone() };
        let share = self.rows.div_ceil(task_count(self.rows, self.size)).max(1);
        let sums = run.map(pieces(0..self.rows, share).collect(), |rows| {
            let mut sum = Symmetric::zero(self.size);
            for rows in pieces(rows, BLOCK) {
                run.check()?;
                let block = part.over(rows.clone());
                block.cross(&block, &ONES[..rows.len()], &mut sum);
            }
            Ok(sum)
        })?;
        let mut total = Symmetric::zero(self.size);
        sums.iter().for_each(|sum| total.absorb(sum));
        Ok(total.finish())
    }
}

#[inline(always)]
fn take<'a, const N: usize>(columns: &mut impl Iterator<Item = &'a [f64]>) -> [&'a [f64]; N] {
    let mut taken = [&[][..]; N];
    for slot in &mut taken {
        *slot = columns.next().unwrap_or_default();
    }
    taken
}

/// A design that adds to one of a row's linear predictors, with the position of its parameters.
#[derive(Clone)]
pub struct Part {
    pub predictor: usize,
    pub at: usize,
    pub design: Arc<Design>,
}

impl Part {
    fn over(&self, rows: Range<usize>) -> Block<'_> {
        let dense = self.design.block(rows.clone());
        let coded = self.design.coded(rows);
        let coded = coded.map(|(at, codes, values)| (self.at + at, codes, values));
        Block {
            predictor: self.predictor,
            at: self.at,
            dense: dense.collect(),
            coded: coded.collect(),
        }
    }
}

/// A part's columns over at most `BLOCK` rows.
struct Block<'a> {
    predictor: usize,
    at: usize,
    dense: Vec<&'a [f64]>,
    /// Each coded term's first parameter, codes and values.
    coded: Vec<(usize, &'a [u32], &'a [f64])>,
}

impl Block<'_> {
    /// `hessian += X' W Y`.
    fn cross(&self, other: &Self, weights: &[f64], hessian: &mut Symmetric) {
        if self.dense.len() < other.dense.len() {
            return other.cross(self, weights, hessian);
        }
        let same = self.at == other.at;
        let mut add = |i, j, sum| hessian.row(self.at + i)[other.at + j] += sum;
        products(&self.dense, &other.dense, weights, same, &mut add);
        self.coded_by_dense(other, weights, hessian);
        if !same {
            other.coded_by_dense(self, weights, hessian);
        }
        for &(at, codes, values) in &self.coded {
            let partners = other.coded.iter().filter(|other| !same || other.0 <= at);
            for &(other_at, other_codes, other_values) in partners {
                let (table, stride) = hessian.corner(at, other_at);
                let cells = codes.iter().zip(other_codes);
                let terms = weights.iter().zip(values).zip(other_values);
                for ((&row, &column), ((weight, a), b)) in cells.zip(terms) {
                    table[row as usize * stride + column as usize] += weight * a * b;
                }
            }
        }
    }

    fn coded_by_dense(&self, other: &Self, weights: &[f64], hessian: &mut Symmetric) {
        for &(at, codes, values) in self.coded.iter().filter(|_| !other.dense.is_empty()) {
            let (table, stride) = hessian.corner(at, other.at);
            scatter(&other.dense, codes, [weights, values], table, stride);
        }
    }
}

/// All the designs of a model. Their parameters lie end to end.
#[derive(Clone)]
pub struct Parts {
    pub parts: Vec<Part>,
    pub size: usize,
}

impl Parts {
    /// Each design comes with the number of its linear predictor. Empty ones are dropped.
    pub fn new(rows: usize, designs: Vec<(usize, Arc<Design>)>) -> Result<Self> {
        let mut parts = Vec::new();
        let mut size = 0;
        for (predictor, design) in designs.into_iter().filter(|(_, design)| design.size > 0) {
            require(design.rows == rows, "The designs differ in length.")?;
            size += design.size;
            parts.push(Part { predictor, at: size - design.size, design });
        }
        Ok(Self { parts, size })
    }

    /// Whether any design adds to this linear predictor.
    pub fn uses(&self, predictor: usize) -> bool {
        self.parts.iter().any(|part| part.predictor == predictor)
    }

    /// Add one linear predictor's designs, times their coefficients, to `out`.
    pub fn apply(
        &self,
        predictor: usize,
        kernel_params: &[f64],
        rows: Range<usize>,
        out: &mut [f64],
    ) {
        for part in self.parts.iter().filter(|part| part.predictor == predictor) {
            part.design.apply(&kernel_params[part.at..], rows.clone(), out);
        }
    }

    /// Carry the rows' derivatives in each linear predictor to the parameters.
    pub fn add_gradient(&self, rows: Range<usize>, first: &[Vec<f64>], gradient: &mut [f64]) {
        for part in &self.parts {
            part.design.transposed(rows.clone(), &first[part.predictor], &mut gradient[part.at..]);
        }
    }

    /// The same for each pair of linear predictors, packed as `pair` says.
    pub fn add_hessian(
        &self,
        rows: Range<usize>,
        second: &[impl AsRef<[f64]>],
        hessian: &mut Symmetric,
    ) {
        for block in pieces(rows.clone(), BLOCK) {
            let local = block.start - rows.start..block.end - rows.start;
            let blocks = Vec::from_iter(self.parts.iter().map(|part| part.over(block.clone())));
            for (index, a) in blocks.iter().enumerate() {
                for b in &blocks[..=index] {
                    let weights = &second[pair(a.predictor, b.predictor)].as_ref()[local.clone()];
                    a.cross(b, weights, hessian);
                }
            }
        }
    }

    /// Append the gradient of each of at most `BLOCK` rows.
    pub fn push_scores(&self, rows: Range<usize>, first: &[Vec<f64>], scores: &mut Vec<f64>) {
        let start = scores.len();
        scores.resize(start + rows.len() * self.size, 0.0);
        for Part { predictor, at, design } in &self.parts {
            let by = &first[*predictor];
            let scores = &mut scores[start..];
            for (j, column) in design.block(rows.clone()).enumerate() {
                (0..rows.len()).for_each(|i| scores[i * self.size + at + j] = by[i] * column[i]);
            }
            for (j, codes, values) in design.coded(rows.clone()) {
                for i in 0..rows.len() {
                    scores[i * self.size + at + j + codes[i] as usize] = by[i] * values[i];
                }
            }
        }
    }
}
