//! Where the entries of the Cholesky factor lie, and which work on them can run side by side.
//!
//! The factor is a row of panels. A panel is some consecutive columns, stored by column: a square
//! on the diagonal, then the rows below that are not zero. The groups of the largest factor become
//! narrow panels, and a dense remainder becomes wide ones, so one scheme serves any fill.

use crate::ordering::{Chain, MOST_ENTRIES};
use mixedord_core::Result;
use mixedord_core::run::Run;
use std::ops::Range;

/// Costs are rough nanoseconds. This much is worth a task of its own.
pub const TASK: usize = 50_000;
/// With fewer multiplications, setting up a matrix product costs more than it saves.
const LEAST_FOR_PRODUCT: usize = 4096;

/// Consecutive columns of the factor that share their rows.
pub struct Panel {
    pub first: usize,
    pub width: usize,
    pub height: usize,
    /// Its place among the factor's values.
    pub at: usize,
    below: usize,
    pub links: Range<usize>,
}

impl Panel {
    /// Where its values lie.
    pub fn values(&self) -> Range<usize> {
        self.at..self.at + self.width * self.height
    }

    /// The rows below its square.
    pub fn depth(&self) -> usize {
        self.height - self.width
    }

    /// Whether plain loops beat matrix products.
    pub fn is_narrow(&self) -> bool {
        self.width <= 2 || self.width * self.height * self.height < LEAST_FOR_PRODUCT
    }

    /// The cost of using its columns on `pairs` entries of later panels.
    fn cost(&self, pairs: usize) -> usize {
        20 + if self.is_narrow() { self.width * pairs } else { pairs * (self.width + 8) / 16 }
    }

    /// The cost of factoring it and of all its updates.
    pub fn whole_cost(&self) -> usize {
        self.cost(self.height * self.height / 2)
    }
}

/// The rows `from..from + count` below panel `source` are columns of panel `target`.
pub struct PanelLink {
    pub source: u32,
    pub target: u32,
    pub from: u32,
    pub count: u32,
    /// Its place in `Pattern::places`, unless the target's rows have no gaps.
    places: Option<u32>,
}

/// Panels that wait for none of each other.
pub struct Wave {
    /// The panels, in tasks.
    pub tasks: Vec<Range<usize>>,
    /// Ranges of `Pattern::incoming`: the links out of the wave, in tasks that share no target.
    pub updates: Vec<Range<usize>>,
    pub cost: usize,
}

/// The factor's panels, and the schedule of work on them.
#[derive(Default)]
pub struct Pattern {
    pub panels: Vec<Panel>,
    pub links: Vec<PanelLink>,
    pub waves: Vec<Wave>,
    /// Links by wave, then by target.
    pub incoming: Vec<u32>,
    /// The number of values.
    pub entries: usize,
    /// The panel of each column.
    owners: Vec<u32>,
    below: Vec<u32>,
    places: Vec<u32>,
}

impl Pattern {
    /// The pattern, and the first column of each node.
    pub fn new(mut chains: Vec<Chain>, widths: &[usize], run: Run) -> Result<(Self, Vec<u32>)> {
        chains.sort_by_key(|chain| chain.wave);
        let mut pattern = Self::default();
        let mut columns = vec![0; widths.len()];
        for (panel, chain) in chains.iter().enumerate() {
            for &node in &chain.nodes {
                columns[node as usize] = pattern.owners.len() as u32;
                pattern.owners.extend(std::iter::repeat_n(panel as u32, widths[node as usize]));
            }
        }
        for chain in &chains {
            run.check()?;
            let first = columns[chain.nodes[0] as usize] as usize;
            let below = pattern.below.len();
            for node in chain.reach.iter().map(|&node| node as usize) {
                pattern.below.extend(columns[node]..columns[node] + widths[node] as u32);
            }
            pattern.below[below..].sort_unstable();
            let width = chain.width;
            let height = chain.width + chain.depth;
            let at = pattern.entries;
            pattern.panels.push(Panel { first, width, height, at, below, links: 0..0 });
            pattern.entries += width * height;
        }
        for source in 0..chains.len() {
            run.check()?;
            pattern.link(source)?;
        }
        let mut start = 0;
        for wave in chains.chunk_by(|a, b| a.wave == b.wave) {
            pattern.schedule(start..start + wave.len());
            start += wave.len();
        }
        Ok((pattern, columns))
    }

    fn link(&mut self, source: usize) -> Result<()> {
        let mut links = Vec::new();
        let mut places = std::mem::take(&mut self.places);
        let rows = self.below(&self.panels[source]);
        let mut from = 0;
        for run in rows.chunk_by(|&a, &b| self.owners[a as usize] == self.owners[b as usize]) {
            let target = self.owners[run[0] as usize];
            let panel = &self.panels[target as usize];
            let last = self.below(panel).last();
            let gaps = last.is_some_and(|&last| last as usize >= panel.first + panel.height);
            let source = source as u32;
            let count = run.len() as u32;
            let at = places.len() as u32;
            links.push(PanelLink { source, target, from, count, places: gaps.then_some(at) });
            if gaps {
                places.extend(rows[from as usize..].iter().map(|&row| self.place(panel, row)));
            }
            from += count;
        }
        self.panels[source].links = self.links.len()..self.links.len() + links.len();
        self.links.extend(links);
        self.places = places;
        if self.places.len() > 2 * MOST_ENTRIES {
            return Err(mixedord_core::Error::TooLarge);
        }
        Ok(())
    }

    fn schedule(&mut self, panels: Range<usize>) {
        let links = self.panels[panels.start].links.start..self.panels[panels.end - 1].links.end;
        self.incoming.extend(links.start as u32..links.end as u32);
        self.incoming[links.clone()].sort_by_key(|&link| self.links[link as usize].target);
        let link = |&link: &u32| &self.links[link as usize];
        let by_target =
            self.incoming[links.clone()].chunk_by(|a, b| link(a).target == link(b).target);
        let update_cost = |link: &PanelLink| {
            let source = &self.panels[link.source as usize];
            source.cost(link.count as usize * (source.depth() - link.from as usize))
        };
        let updates = by_target.map(|all| (all.len(), all.iter().map(link).map(update_cost).sum()));
        let costs = self.panels[panels.clone()].iter().map(Panel::whole_cost);
        self.waves.push(Wave {
            tasks: tasks(panels.start, costs.clone().map(|cost| (1, cost))),
            updates: tasks(links.start, updates),
            cost: costs.sum(),
        });
    }

    /// The number of columns.
    pub fn size(&self) -> usize {
        self.owners.len()
    }

    /// The cost of one factorization.
    pub fn cost(&self) -> usize {
        self.entries + self.waves.iter().map(|wave| wave.cost).sum::<usize>()
    }

    /// The rows under a panel's square, ascending.
    pub fn below(&self, panel: &Panel) -> &[u32] {
        &self.below[panel.below..][..panel.depth()]
    }

    /// Where the source's rows from `link.from` on are among the target's, plus the second value.
    #[inline]
    pub fn places(&self, link: &PanelLink) -> (&[u32], usize) {
        let rows = &self.below(&self.panels[link.source as usize])[link.from as usize..];
        match link.places {
            Some(at) => (&self.places[at as usize..][..rows.len()], 0),
            None => (rows, self.panels[link.target as usize].first),
        }
    }

    fn place(&self, panel: &Panel, row: u32) -> u32 {
        match (row as usize).checked_sub(panel.first + panel.width) {
            None => row - panel.first as u32,
            Some(_) => (panel.width + self.below(panel).partition_point(|&x| x < row)) as u32,
        }
    }

    /// The panel that holds a column.
    #[inline]
    pub fn owner(&self, column: u32) -> &Panel {
        &self.panels[self.owners[column as usize] as usize]
    }

    /// The place among the values of entry (a, b) or (b, a), whichever is in the lower triangle.
    pub fn slot(&self, a: u32, b: u32) -> u32 {
        let column = a.min(b) as usize;
        let panel = self.owner(a.min(b));
        (panel.at + (column - panel.first) * panel.height) as u32 + self.place(panel, a.max(b))
    }

    /// The values of some consecutive panels.
    pub fn span(&self, panels: &Range<usize>) -> Range<usize> {
        self.panels[panels.start].at..self.panels[panels.end - 1].values().end
    }
}

/// Consecutive items, given by length and cost, joined into ranges that are each worth a task.
fn tasks(mut start: usize, items: impl Iterator<Item = (usize, usize)>) -> Vec<Range<usize>> {
    let mut tasks = Vec::new();
    let mut end = start;
    let mut cost = 0;
    for (length, more) in items {
        end += length;
        cost += more;
        if cost >= TASK {
            tasks.push(start..end);
            start = end;
            cost = 0;
        }
    }
    tasks.extend((start < end).then_some(start..end));
    tasks
}

/// Each task with its own part of `values`, which begin at `start`, and where that part begins.
pub fn carve<'a, 'b, T>(
    mut values: &'a mut [f64],
    mut start: usize,
    tasks: &'b [T],
    span_of: impl Fn(&T) -> Range<usize>,
) -> Vec<(&'b T, usize, &'a mut [f64])> {
    let take = |task: &'b T| {
        let span = span_of(task);
        let own;
        (own, values) = std::mem::take(&mut values)[span.start - start..].split_at_mut(span.len());
        start = span.end;
        (task, span.start, own)
    };
    tasks.iter().map(take).collect()
}
