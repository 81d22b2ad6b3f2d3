//! The nesting of groups, and the order of rows that makes each group contiguous.

use crate::codes::tally;
use crate::{Result, require};
use std::ops::Range;

/// One group at any level.
pub struct Group {
    /// 0 at the top.
    pub level: usize,
    /// The group's code at its level.
    pub id: usize,
    /// The position of the enclosing group; a top group's own.
    pub parent: usize,
    pub rows: Range<usize>,
}

/// All the groups, and the order of rows in which each is contiguous.
pub struct Tree {
    /// For each sorted row, the input row that it is.
    pub order: Vec<u32>,
    /// Depth first: a group is followed by everything inside it.
    pub groups: Vec<Group>,
    /// The position of each top group, and then the number of groups.
    pub tops: Vec<usize>,
    /// For each level, the position of the group with each code.
    pub positions: Vec<Vec<usize>>,
}

impl Tree {
    /// `codes` numbers each level's groups from zero without gaps, outermost level first.
    pub fn new(codes: &[&[u32]]) -> Result<Self> {
        let rows = codes.first().map_or(0, |codes| codes.len());
        require(rows > 0 && rows < u32::MAX as usize, "There must be levels and rows.")?;
        require(codes.iter().all(|codes| codes.len() == rows), "The levels differ in length.")?;
        // Each group's size and parent, level by level.
        let mut sizes = Vec::new();
        let mut parents = Vec::new();
        for (level, own) in codes.iter().enumerate() {
            let count = own.iter().fold(0, |largest, &code| code.max(largest)) as usize + 1;
            require(count <= rows, "Group codes must have no gaps.")?;
            let size = tally(own, count)?;
            let mut parent = vec![0u32; count];
            require(!size.contains(&0), "Group codes must have no gaps.")?;
            if let Some(outer) = level.checked_sub(1).map(|level| codes[level]) {
                own.iter().zip(outer).for_each(|(&code, &outer)| parent[code as usize] = outer);
                let nested = own.iter().zip(outer).all(|(&code, &up)| parent[code as usize] == up);
                require(nested, "The levels are not nested.")?;
            }
            sizes.push(size);
            parents.push(parent);
        }
        let mut tree = Self::arrange(&sizes, &parents);
        let leaves = &tree.positions[codes.len() - 1];
        let mut next: Vec<_> = leaves.iter().map(|&at| tree.groups[at].rows.start as u32).collect();
        tree.order = vec![0; rows];
        for (row, &code) in codes[codes.len() - 1].iter().enumerate() {
            tree.order[next[code as usize] as usize] = row as u32;
            next[code as usize] += 1;
        }
        Ok(tree)
    }

    fn arrange(sizes: &[Vec<usize>], parents: &[Vec<u32>]) -> Self {
        // How many groups each group's subtree holds.
        let mut spans: Vec<Vec<usize>> = sizes.iter().map(|size| vec![1; size.len()]).collect();
        for level in (1..sizes.len()).rev() {
            for (id, &parent) in parents[level].iter().enumerate() {
                spans[level - 1][parent as usize] += spans[level][id];
            }
        }
        let total = spans[0].iter().sum();
        let blank = |_| Group { level: 0, id: 0, parent: 0, rows: 0..0 };
        let mut groups: Vec<Group> = (0..total).map(blank).collect();
        let mut positions: Vec<Vec<usize>> = Vec::new();
        // The next free (position, row) inside each group of the level above.
        let mut free = vec![(0, 0)];
        for level in 0..sizes.len() {
            let mut inside = Vec::with_capacity(sizes[level].len());
            for (id, &outer) in parents[level].iter().enumerate() {
                let (at, row) = free[outer as usize];
                free[outer as usize] = (at + spans[level][id], row + sizes[level][id]);
                let parent = positions.last().map_or(at, |above| above[outer as usize]);
                groups[at] = Group { level, id, parent, rows: row..row + sizes[level][id] };
                inside.push((at + 1, row));
            }
            positions.push(inside.iter().map(|(next, _)| next - 1).collect());
            free = inside;
        }
        let tops = positions[0].iter().copied().chain([total]).collect();
        Self { order: Vec::new(), groups, tops, positions }
    }

    /// The number of levels.
    pub fn depth(&self) -> usize {
        self.positions.len()
    }

    /// The positions of top group `unit` and everything inside it.
    pub fn cluster(&self, unit: usize) -> Range<usize> {
        self.tops[unit]..self.tops[unit + 1]
    }

    /// The rows of some top groups, of which there is at least one.
    pub fn rows(&self, units: Range<usize>) -> Range<usize> {
        self.groups[self.tops[units.start]].rows.start
            ..self.groups[self.tops[units.end - 1]].rows.end
    }

    /// `units` cut into runs that each reach `rows` rows, but for the last.
    pub fn runs(&self, units: Range<usize>, rows: usize) -> Vec<Range<usize>> {
        let mut runs = Vec::new();
        let mut start = units.start;
        for end in units.start + 1..=units.end {
            if end == units.end || self.rows(start..end).len() >= rows {
                runs.push(start..end);
                start = end;
            }
        }
        runs
    }
}
