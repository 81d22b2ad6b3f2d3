//! Which effects the rows tie together, and where each is kept.
//!
//! The rows are sorted by one level, the *lead*, which is eliminated. The other levels are the
//! *rest*. A vector of effects holds the rest and then the lead, group by group, and a
//! block-diagonal matrix holds a square for each group in the same order. A task takes whole lead
//! groups, so it sums into its own copy of the rest, followed by its own lead groups alone.

use super::eight::Entry;
use mixedord_core::run::Run;
use mixedord_core::shared::Shared;
use mixedord_core::{Result, require};
use std::collections::HashMap;
use std::ops::Range;

/// A task has its own copy of the rest, so it takes this many rows for each of those effects.
const ROWS_PER_EFFECT: usize = 32;
const LEAST_TASK_ROWS: usize = 8192;
const MOST_TASKS: usize = 32;

/// One grouping factor.
pub struct Level {
    /// Its dimensions among those of all levels.
    pub dims: Range<usize>,
    pub groups: usize,
    /// Each row's group.
    pub codes: Shared<u32>,
    /// Where it begins in a vector of effects, and in a block-diagonal matrix.
    pub first: usize,
    pub first_block: usize,
}

impl Level {
    /// Its part of a vector of effects.
    pub fn effects(&self) -> Range<usize> {
        self.first..self.first + self.groups * self.dims.len()
    }

    /// Its part of a block-diagonal matrix.
    pub fn blocks(&self) -> Range<usize> {
        self.first_block..self.first_block + self.groups * self.dims.len().pow(2)
    }
}

/// Some whole lead groups, with the effects of the rest that each is tied to.
pub struct Task {
    pub rows: Range<usize>,
    pub groups: Range<usize>,
    /// Where each lead group begins in `columns`, and then their end.
    starts: Vec<u32>,
    /// Effects of the rest. Each comes once for a lead group, however many rows they share.
    pub columns: Vec<u32>,
    /// For each level of the rest and each row, the place in `columns` of its first effect.
    pub slots: Vec<Vec<u32>>,
    /// For each level, with each earlier one. Those with the lead are empty.
    meetings: Vec<Vec<Meetings>>,
}

/// The distinct pairs of groups from two levels of the rest that a task's rows have. They are far
/// fewer than the rows if a level is small, or is nested in the other.
#[derive(Default)]
pub struct Meetings {
    /// Each pair's groups.
    pub own: Vec<u32>,
    their: Vec<u32>,
    /// Each row's pair.
    slots: Vec<u32>,
}

impl Meetings {
    fn new(own: &[u32], their: &[u32], run: Run) -> Result<Self> {
        let mut found = Self::default();
        let mut known = HashMap::new();
        for (&own, &their) in own.iter().zip(their) {
            run.check()?;
            let slot = *known.entry((own, their)).or_insert_with(|| {
                found.own.push(own);
                found.their.push(their);
                found.own.len() as u32 - 1
            });
            found.slots.push(slot);
        }
        Ok(found)
    }
}

impl Task {
    /// The part of `columns` of the task's own `group`-th lead group.
    #[inline(always)]
    pub fn span(&self, group: usize) -> Range<usize> {
        self.starts[group] as usize..self.starts[group + 1] as usize
    }

    fn new(levels: &[Level], lead: usize, rows: Range<usize>, run: Run) -> Result<Self> {
        let codes = &levels[lead].codes[rows.clone()];
        let groups = codes[0] as usize..codes[codes.len() - 1] as usize + 1;
        let mut starts = vec![0];
        let mut columns = Vec::with_capacity(rows.len());
        let mut slots = vec![Vec::new(); levels.len()];
        // One more than the place in `columns` where each effect was last put.
        let mut seen = vec![0_u32; levels[lead].first];
        let mut row = rows.start;
        for members in codes.chunk_by(u32::eq) {
            run.check()?;
            let start = columns.len() as u32;
            for (_, (level, slots)) in
                levels.iter().zip(&mut slots).enumerate().filter(|&(k, _)| k != lead)
            {
                slots.reserve(rows.end - row);
                for &code in &level.codes[row..row + members.len()] {
                    let first = level.first + code as usize * level.dims.len();
                    if seen[first] <= start {
                        seen[first] = columns.len() as u32 + 1;
                        columns.extend(first as u32..(first + level.dims.len()) as u32);
                    }
                    slots.push(seen[first] - 1);
                }
            }
            require(columns.len() < 1 << 31, "There are too many rows and random effects.")?;
            starts.push(columns.len() as u32);
            row += members.len();
        }
        let meet = |k: usize, l: usize| match k == lead || l == lead {
            true => Ok(Meetings::default()),
            false => {
                Meetings::new(&levels[k].codes[rows.clone()], &levels[l].codes[rows.clone()], run)
            }
        };
        let with_earlier = |k: usize| (0..k).map(|l| meet(k, l)).collect();
        let meetings = (0..levels.len()).map(with_earlier).collect::<Result<_>>()?;
        Ok(Self { rows, groups, starts, columns, slots, meetings })
    }
}

/// An effect of the rest, within its group's square of a block-diagonal matrix.
#[derive(Clone, Copy)]
pub struct BlockRow {
    pub start: u32,
    /// Which of its group's effects it is, and how many there are.
    pub own: u16,
    pub dims: u16,
}

/// The design of a crossed model.
pub struct Ties {
    pub levels: Vec<Level>,
    lead: usize,
    /// The level of each dimension.
    pub level_of: Vec<usize>,
    pub block_rows: Vec<BlockRow>,
    /// Each pair of dimensions from two different levels of the rest.
    pub couples: Vec<(usize, usize)>,
    pub tasks: Vec<Task>,
}

impl Ties {
    /// `codes` has each level's group for every row, and `dims` its effects for each group.
    pub fn new(codes: Vec<Shared<u32>>, dims: &[usize], run: Run) -> Result<Self> {
        let rows = codes[0].len();
        let mut levels = Vec::new();
        let mut level_of = Vec::new();
        for (k, (codes, &own)) in codes.into_iter().zip(dims).enumerate() {
            let groups = codes.iter().fold(0, |largest, &code| code.max(largest)) as usize + 1;
            require(groups <= rows, "Group codes must have no gaps.")?;
            let dims = level_of.len()..level_of.len() + own;
            levels.push(Level { dims, groups, codes, first: 0, first_block: 0 });
            level_of.extend(std::iter::repeat_n(k, own));
        }
        let sorted = (0..levels.len()).filter(|&k| levels[k].codes.is_sorted());
        let lead = sorted.max_by_key(|&k| levels[k].effects().len()).unwrap_or(0);
        require(levels[lead].codes.is_sorted(), "The rows must be sorted by one level.")?;
        let mut first = 0;
        let mut first_block = 0;
        let mut block_rows = Vec::new();
        for k in (0..levels.len()).filter(|&k| k != lead).chain([lead]) {
            let level = &mut levels[k];
            level.first = first;
            level.first_block = first_block;
            first = level.effects().end;
            first_block = level.blocks().end;
            require(first_block < 1 << 31, "There are too many random effects.")?;
            let dims = level.dims.len();
            for row in (0..level.effects().len()).filter(|_| k != lead) {
                let start = (level.first_block + row * dims) as u32;
                block_rows.push(BlockRow { start, own: (row % dims) as u16, dims: dims as u16 });
            }
        }
        let rest = || (0..level_of.len()).filter(|&d| level_of[d] != lead);
        let pairs = rest().flat_map(|d| rest().map(move |e| (d, e)));
        let couples = pairs.filter(|&(d, e)| level_of[d] > level_of[e]).collect();
        let shares = shares(&levels[lead].codes, levels[lead].first);
        let tasks = run.map(shares, |rows| Task::new(&levels, lead, rows, run))?;
        let present: usize = tasks.iter().map(|task| task.starts.len() - 1).sum();
        require(present == levels[lead].groups, "Group codes must have no gaps.")?;
        Ok(Self { levels, lead, level_of, block_rows, couples, tasks })
    }

    pub fn lead(&self) -> &Level {
        &self.levels[self.lead]
    }

    pub fn is_lead(&self, d: usize) -> bool {
        self.level_of[d] == self.lead
    }

    /// The level of dimension `d`.
    pub fn level(&self, d: usize) -> &Level {
        &self.levels[self.level_of[d]]
    }

    /// The dimensions that a row has over all levels.
    pub fn dims(&self) -> usize {
        self.level_of.len()
    }

    /// The dimensions of the rest.
    pub fn rest_dims(&self) -> impl Iterator<Item = usize> {
        (0..self.dims()).filter(|&d| !self.is_lead(d))
    }

    /// For each group, where its dimension `d` is in a vector of effects, and where its first is.
    pub fn effects_of(&self, d: usize) -> impl Iterator<Item = (usize, usize)> {
        let level = self.level(d);
        let own = d - level.dims.start;
        level.effects().step_by(level.dims.len()).map(move |first| (first + own, first))
    }

    /// The number of effects in the rest.
    pub fn rest(&self) -> usize {
        self.lead().first
    }

    /// The number of all effects.
    pub fn size(&self) -> usize {
        self.lead().effects().end
    }

    /// The length of a block-diagonal matrix.
    pub fn block_size(&self) -> usize {
        self.lead().blocks().end
    }

    /// A task's own vector of effects.
    pub fn own_effects<T: Entry>(&self, task: &Task) -> Vec<T> {
        vec![T::default(); self.rest() + task.groups.len() * self.lead().dims.len()]
    }

    /// A task's own block-diagonal matrix.
    pub fn own_blocks<T: Entry>(&self, task: &Task) -> Vec<T> {
        let lead = self.lead();
        vec![T::default(); lead.first_block + task.groups.len() * lead.dims.len().pow(2)]
    }

    /// Where dimension `d` of each of `rows` is in a vector that lacks `skipped` lead groups.
    #[inline(always)]
    pub fn places(&self, d: usize, rows: &Range<usize>, skipped: usize) -> Places<'_> {
        let level = self.level(d);
        let first = level.first + d - level.dims.start;
        self.strided(d, rows, skipped, first, level.dims.len())
    }

    /// The same for entry (d, e) of one level's squares, in a block-diagonal matrix.
    #[inline(always)]
    pub fn entries(&self, d: usize, e: usize, rows: &Range<usize>, skipped: usize) -> Places<'_> {
        let level = self.level(d);
        let dims = level.dims.len();
        let first = level.first_block + (d - level.dims.start) * dims + e - level.dims.start;
        self.strided(d, rows, skipped, first, dims * dims)
    }

    #[inline(always)]
    fn strided(
        &self,
        d: usize,
        rows: &Range<usize>,
        skipped: usize,
        first: usize,
        stride: usize,
    ) -> Places<'_> {
        let skipped = if self.is_lead(d) { skipped } else { 0 };
        let codes = &self.level(d).codes[rows.clone()];
        Places { codes, first: first.wrapping_sub(skipped * stride), stride }
    }

    /// Where the tie of each of `rows` between lead dimension `d` and dimension `e` of the rest is
    /// among a task's ties. Those hold a copy of `columns` for each lead dimension.
    #[inline(always)]
    pub fn slots<'a>(&self, task: &'a Task, d: usize, e: usize, rows: &Range<usize>) -> Places<'a> {
        let slots = &task.slots[self.level_of[e]];
        let codes = &slots[rows.start - task.rows.start..rows.end - task.rows.start];
        let plane = (d - self.lead().dims.start) * task.columns.len();
        Places { codes, first: plane + e - self.level(e).dims.start, stride: 1 }
    }

    /// Those of the levels of one of `couples`.
    #[inline(always)]
    pub fn meetings<'a>(&self, task: &'a Task, d: usize, e: usize) -> &'a Meetings {
        &task.meetings[self.level_of[d]][self.level_of[e]]
    }

    /// Which of those each of `rows` is.
    #[inline(always)]
    pub fn meeting_slots<'a>(
        &self,
        task: &'a Task,
        d: usize,
        e: usize,
        rows: &Range<usize>,
    ) -> Places<'a> {
        let slots = &self.meetings(task, d, e).slots[rows.start - task.rows.start..];
        Places { codes: &slots[..rows.len()], first: 0, stride: 1 }
    }

    /// Where dimensions `d` and `e` of each of those are in a vector of effects.
    #[inline(always)]
    pub fn meeting_places<'a>(
        &self,
        task: &'a Task,
        d: usize,
        e: usize,
    ) -> (Places<'a>, Places<'a>) {
        let places = |d: usize, codes| {
            let level = self.level(d);
            Places { codes, first: level.first + d - level.dims.start, stride: level.dims.len() }
        };
        let meetings = self.meetings(task, d, e);
        (places(d, &meetings.own), places(e, &meetings.their))
    }

    /// A block-diagonal matrix, or its transpose, times all the effects or the rest alone.
    #[inline(always)]
    pub fn block_product<T: Entry>(&self, blocks: &[f64], transposed: bool, x: &[T]) -> Vec<T> {
        let mut out = x.to_vec();
        for level in self.levels.iter().filter(|level| level.first < x.len()) {
            let dims = level.dims.len();
            let blocks = &blocks[level.blocks()];
            let out = &mut out[level.effects()];
            if dims == 1 {
                for (out, &by) in out.iter_mut().zip(blocks) {
                    *out = *out * by;
                }
                continue;
            }
            let (down, across) = if transposed { (1, dims) } else { (dims, 1) };
            let groups = out.chunks_mut(dims).zip(x[level.effects()].chunks(dims));
            for ((out, x), square) in groups.zip(blocks.chunks(dims * dims)) {
                for i in 0..dims {
                    out[i] = T::default();
                    for j in 0..dims {
                        out[i] += x[j] * square[i * down + j * across];
                    }
                }
            }
        }
        out
    }
}

/// A place in some array for each of a range of rows.
pub struct Places<'a> {
    codes: &'a [u32],
    first: usize,
    stride: usize,
}

impl Places<'_> {
    /// That of the i-th row.
    #[inline(always)]
    pub fn at(&self, i: usize) -> usize {
        self.first.wrapping_add(self.codes[i] as usize * self.stride)
    }

    /// `out[i] += by[i] * from[place of i]`.
    #[inline(always)]
    pub fn gather<T: Entry>(&self, from: &[T], by: &[f64], out: &mut [T]) {
        let count = self.codes.len();
        for (i, (out, &by)) in out[..count].iter_mut().zip(by).enumerate() {
            *out += from[self.at(i)] * by;
        }
    }

    /// `out[place of i] += by[i] * values[i]`.
    #[inline(always)]
    pub fn scatter<T: Entry>(&self, values: &[T], by: &[f64], out: &mut [T]) {
        let count = self.codes.len();
        let values = &values[..count];
        let by = &by[..count];
        // Sorted rows often share a place, and each addition there would wait for the last.
        let half = count / 2;
        for i in 0..half {
            out[self.at(i)] += values[i] * by[i];
            out[self.at(half + i)] += values[half + i] * by[half + i];
        }
        for i in 2 * half..count {
            out[self.at(i)] += values[i] * by[i];
        }
    }
}

/// The tasks' own vectors as one: their first `shared` entries summed, and the others end to end.
#[inline(always)]
pub fn join<T: Entry>(parts: Vec<Vec<T>>, shared: usize) -> Vec<T> {
    let length = parts.iter().map(|part| part.len() - shared).sum::<usize>() + shared;
    let mut parts = parts.into_iter();
    let mut whole = parts.next().unwrap_or_default();
    whole.reserve_exact(length - whole.len());
    for part in parts {
        for (sum, &x) in whole.iter_mut().zip(&part[..shared]) {
            *sum += x;
        }
        whole.extend_from_slice(&part[shared..]);
    }
    whole
}

/// Nearly equal ranges of whole groups. Their number depends on the data, never on the threads.
fn shares(sorted: &[u32], rest: usize) -> Vec<Range<usize>> {
    let rows = sorted.len();
    let count = (rows / (ROWS_PER_EFFECT * rest).max(LEAST_TASK_ROWS)).clamp(2, MOST_TASKS);
    let count = 1 << count.ilog2();
    let cut = |k: usize| sorted.partition_point(|&code| code < sorted[k * rows / count]);
    let mut cuts: Vec<usize> = (0..count).map(cut).chain([rows]).collect();
    cuts.dedup();
    cuts.windows(2).map(|ends| ends[0]..ends[1]).collect()
}
