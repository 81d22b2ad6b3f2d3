//! Where each row's random effects are in the vector v and in the factor of its precision.

use crate::ordering::{Graph, chains};
use crate::pattern::Pattern;
use crate::siblings::joined;
use crate::units::independent_blocks;
use mixedord_core::run::Run;
use mixedord_core::{Result, require};
use std::ops::Range;

/// A dense remainder is not worth a search for a better order while the cube of its size is below
/// this many times the rows.
const CHEAP: f64 = 3000.0;

/// One grouping factor.
pub struct Level {
    /// Its dimensions among those of all levels.
    pub dims: Range<usize>,
    /// Where each group's effects begin in v.
    pub groups: Vec<u32>,
    /// The same for each row's group.
    pub rows: Vec<u32>,
    /// For each earlier level and each row, the factor's entry for the two groups' first effects.
    slots: Vec<Vec<u32>>,
}

/// The order of the effects in v, chosen so that the factor stays sparse.
pub struct EffectLayout {
    pub levels: Vec<Level>,
    /// The level of each dimension.
    level_of: Vec<usize>,
    pub pattern: Pattern,
    /// For each column of the factor, its diagonal entry and the distance to the next column.
    pub diagonal: Vec<(u32, u32)>,
    /// The number of independent blocks, and the one that each effect is in.
    pub units: usize,
    pub unit_of: Vec<u32>,
}

impl EffectLayout {
    /// `codes` has each level's group for every row, and `dims` its effects for each group.
    pub fn new(codes: &[&[u32]], dims: &[usize], run: Run) -> Result<Self> {
        let rows = codes[0].len();
        let count = |codes: &&[u32]| codes.iter().max().map_or(0, |&code| code as usize + 1);
        let counts: Vec<usize> = codes.iter().map(count).collect();
        require(counts.iter().all(|&count| count <= rows), "Group codes must have no gaps.")?;
        let mut by_size: Vec<usize> = (0..codes.len()).collect();
        by_size.sort_by_key(|&k| std::cmp::Reverse(counts[k] * dims[k]));
        let mut starts = vec![0; codes.len()];
        let mut widths = Vec::new();
        for &k in &by_size {
            starts[k] = widths.len();
            widths.extend(std::iter::repeat_n(dims[k], counts[k]));
        }
        require(widths.iter().sum::<usize>() < 1 << 31, "There are too many random effects.")?;
        let nodes = |k: usize| {
            let start = starts[k];
            codes[k].iter().map(move |&code| start + code as usize)
        };
        let pairs = (0..codes.len()).flat_map(|k| (0..k).map(move |l| (k, l)));
        let edges = pairs.flat_map(|(k, l)| nodes(k).zip(nodes(l)));
        let mut graph = Graph::new(widths.len(), edges.chain((0..widths.len()).map(|j| (j, j))));
        let mut order: Vec<usize> = (0..widths.len()).collect();
        let remainder: usize = by_size[1..].iter().map(|&k| counts[k] * dims[k]).sum();
        if (remainder as f64).powi(3) > CHEAP * rows as f64 {
            (order, graph) = graph.reordered(run)?;
        }
        let widths: Vec<usize> = order.iter().map(|&node| widths[node]).collect();
        let chains = joined(chains(&graph, &widths, run)?, &widths);
        let (pattern, columns) = Pattern::new(chains, &widths, run)?;
        let mut first = vec![0; order.len()];
        order.iter().zip(columns).for_each(|(&node, column)| first[node] = column);
        let mut levels = Vec::<Level>::new();
        let mut level_of = Vec::new();
        for (k, &own) in dims.iter().enumerate() {
            let rows: Vec<u32> = nodes(k).map(|node| first[node]).collect();
            let slots = run.map(levels.iter().collect(), |other| {
                run.check()?;
                Ok(rows.iter().zip(&other.rows).map(|(&a, &b)| pattern.slot(a, b)).collect())
            })?;
            let groups = first[starts[k]..][..counts[k]].to_vec();
            levels.push(Level { dims: level_of.len()..level_of.len() + own, groups, rows, slots });
            level_of.extend(std::iter::repeat_n(k, own));
        }
        let diagonal = (0..pattern.size() as u32)
            .map(|column| (pattern.slot(column, column), pattern.owner(column).height as u32))
            .collect();
        let blocks = independent_blocks(codes)?;
        let units = blocks.iter().max().map_or(0, |&last| last as usize + 1);
        let mut unit_of = vec![0; pattern.size()];
        for level in levels.iter().filter(|_| units > 1) {
            for (&first, &group) in level.rows.iter().zip(codes[0]) {
                unit_of[first as usize..][..level.dims.len()].fill(blocks[group as usize]);
            }
        }
        Ok(Self { levels, level_of, pattern, diagonal, units, unit_of })
    }

    /// The dimensions that a row has over all levels.
    pub fn dims(&self) -> usize {
        self.level_of.len()
    }

    /// Each pair of dimensions `d >= e`.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        (0..self.dims()).flat_map(|d| (0..=d).map(move |e| (d, e)))
    }

    /// The length of v.
    pub fn size(&self) -> usize {
        self.pattern.size()
    }

    /// Where dimension `d` of each of `rows` is in v.
    #[inline]
    pub fn places(&self, d: usize, rows: Range<usize>) -> impl Iterator<Item = usize> {
        let level = &self.levels[self.level_of[d]];
        let own = d - level.dims.start;
        level.rows[rows].iter().map(move |&first| first as usize + own)
    }

    /// The factor's entry for effects `i >= j` of the group that begins at `first`.
    #[inline]
    pub fn within(&self, first: usize, i: usize, j: usize) -> usize {
        self.diagonal[first + j].0 as usize + i - j
    }

    /// Call `visit(i, entry)` with the factor's entry for dimensions `d >= e` of the i-th of
    /// `rows`.
    #[inline]
    pub fn entries(
        &self,
        d: usize,
        e: usize,
        rows: Range<usize>,
        mut visit: impl FnMut(usize, usize),
    ) {
        let level = &self.levels[self.level_of[d]];
        let other = &self.levels[self.level_of[e]];
        let own = d - level.dims.start;
        let their = e - other.dims.start;
        let firsts = level.rows[rows.clone()].iter().map(|&first| first as usize).enumerate();
        let Some(slots) = level.slots.get(self.level_of[e]) else {
            return firsts.for_each(|(i, first)| visit(i, self.within(first, own, their)));
        };
        let slots = slots[rows.clone()].iter().map(|&slot| slot as usize);
        if own + their == 0 {
            return slots.enumerate().for_each(|(i, slot)| visit(i, slot));
        }
        for (((i, a), &b), slot) in firsts.zip(&other.rows[rows]).zip(slots) {
            let (down, across) = if a > b as usize { (own, their) } else { (their, own) };
            visit(i, slot + down + across * self.diagonal[a.min(b as usize)].1 as usize);
        }
    }
}
