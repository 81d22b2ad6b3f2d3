//! The order in which groups are eliminated, and the chains of them that share a panel.
//!
//! A node is one group, with as many columns as it has effects. Two nodes are neighbours when
//! some row belongs to both.

use mixedord_core::run::Run;
use mixedord_core::{Error, Result};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

/// The most numbers that a factor may hold: 2 GiB, or a dense block of some 23,000 effects.
pub const MOST_ENTRIES: usize = 1 << 28;
/// Wide enough for matrix products to run at full speed, and narrow enough to share among threads.
const WIDEST: usize = 96;
/// The nodes and edges of a graph's sketch: few enough to order in seconds.
const SKETCH: (usize, usize) = (128_000, 1_500_000);

/// For each node, itself and its later neighbours in ascending order.
pub struct Graph {
    starts: Vec<usize>,
    later: Vec<usize>,
}

impl Graph {
    /// Edges may repeat, and come in either direction.
    pub fn new(nodes: usize, edges: impl Iterator<Item = (usize, usize)> + Clone) -> Self {
        let mut ends = vec![0; nodes + 1];
        edges.clone().for_each(|(a, b)| ends[a.min(b) + 1] += 1);
        (0..nodes).for_each(|j| ends[j + 1] += ends[j]);
        let mut all = vec![0; ends[nodes]];
        edges.for_each(|(a, b)| {
            all[ends[a.min(b)]] = a.max(b) as u32;
            ends[a.min(b)] += 1;
        });
        let mut graph = Self { starts: vec![0], later: Vec::new() };
        let mut start = 0;
        for &end in &ends[..nodes] {
            all[start..end].sort_unstable();
            graph.later.extend(all[start..end].chunk_by(u32::eq).map(|same| same[0] as usize));
            graph.starts.push(graph.later.len());
            start = end;
        }
        graph
    }

    fn nodes(&self) -> usize {
        self.starts.len() - 1
    }

    fn later(&self, node: usize) -> &[usize] {
        &self.later[self.starts[node]..self.starts[node + 1]]
    }

    fn edges(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        (0..self.nodes()).flat_map(|a| self.later(a).iter().map(move |&b| (a, b)))
    }

    /// The nodes by approximate minimum degree (Amestoy, Davis and Duff 1996), and their graph.
    pub fn reordered(&self, run: Run) -> Result<(Vec<usize>, Self)> {
        if self.nodes() > 4 * SKETCH.0 {
            // The search is slowest where it is hopeless. Its order is not the best one, so a
            // sketch must pass the limit by far to speak for the whole.
            let tied = self.sketch().search(run)?.tied;
            if tied * tied / 2 > 2 * MOST_ENTRIES {
                return Err(Error::TooLarge);
            }
        }
        let Ordering { order, rank, entries, .. } = self.search(run)?;
        if entries > MOST_ENTRIES {
            return Err(Error::TooLarge);
        }
        Ok((order, Self::new(self.nodes(), self.edges().map(|(a, b)| (rank[a], rank[b])))))
    }

    /// The graph with neighbours merged and edges dropped. Neither raises the size of the largest
    /// dense block under the best order, which is the treewidth (Robertson and Seymour 1986).
    fn sketch(&self) -> Self {
        // Cells grow from the ends of evenly spaced edges, so most start where ties are many.
        let mut cells = vec![None; self.nodes()];
        let seeds = self.edges().step_by(self.later.len().div_ceil(SKETCH.0 / 2));
        seeds.flat_map(<[usize; 2]>::from).zip(0..).for_each(|(node, k)| cells[node] = Some(k));
        for _ in 0..4 {
            let before = cells.clone();
            for (a, b) in self.edges() {
                cells[a] = cells[a].or(before[b]);
                cells[b] = cells[b].or(before[a]);
            }
        }
        let between = self.edges().filter_map(|(a, b)| cells[a].zip(cells[b]));
        let between = between.filter(|(a, b)| a != b);
        let thinning = between.clone().count().div_ceil(SKETCH.1).max(1);
        Self::new(SKETCH.0, between.step_by(thinning).chain((0..SKETCH.0).map(|j| (j, j))))
    }

    fn search(&self, run: Run) -> Result<Ordering> {
        let failed = || Error::Invalid("The groups could not be ordered.".to_owned());
        let nodes = self.nodes();
        let starts = self.starts.clone();
        let later = self.later.clone();
        // The search may take seconds and cannot be stopped, so it gets a thread to be left on.
        let (sender, receiver) = channel();
        let search =
            move || sender.send(amd::order(nodes, &starts, &later, &Default::default())).is_ok();
        std::thread::Builder::new().spawn(search).map_err(|_| failed())?;
        let (order, rank, found) = loop {
            match receiver.recv_timeout(Duration::from_millis(50)) {
                Ok(outcome) => break outcome.map_err(|_| failed())?,
                Err(RecvTimeoutError::Timeout) => run.check()?,
                Err(RecvTimeoutError::Disconnected) => panic!("the ordering thread panicked"),
            }
        };
        // Its count takes the nodes that it set aside as tied to all others, which overstates.
        let entries = found.lnz.saturating_sub(found.n_dense * nodes);
        Ok(Ordering { order, rank, tied: found.d_max.saturating_sub(found.n_dense), entries })
    }
}

struct Ordering {
    order: Vec<usize>,
    /// Each node's place in `order`.
    rank: Vec<usize>,
    /// The nodes in the factor's largest dense block, and its entries in all.
    tied: usize,
    entries: usize,
}

/// Nodes that are eliminated together, each the parent of the one before.
#[derive(Default)]
pub struct Chain {
    pub nodes: Vec<u32>,
    /// The later nodes that the chain's columns reach, in no order.
    pub reach: Vec<u32>,
    /// The columns of `nodes` and of `reach`.
    pub width: usize,
    pub depth: usize,
    /// One more than that of any chain that it waits for.
    pub wave: usize,
    /// Entries stored only to keep the panel rectangular.
    zeros: usize,
}

impl Chain {
    fn entries(&self) -> usize {
        self.width * (self.width + self.depth)
    }

    /// The zeros it would hold with a further node, if that is worth having one panel less.
    fn padding(&self, width: usize, depth: usize) -> Option<usize> {
        let zeros = self.zeros + self.width * (width + depth - self.depth);
        let wide = self.width + width;
        let share = if wide <= 16 { 2 } else { 6 };
        (wide <= WIDEST && zeros * share <= wide * (wide + depth)).then_some(zeros)
    }
}

/// Eliminate the nodes in their order, without numbers, to see what fills in.
pub fn chains(graph: &Graph, widths: &[usize], run: Run) -> Result<Vec<Chain>> {
    let mut chains: Vec<Chain> = Vec::new();
    let mut children: Vec<Vec<usize>> = vec![Vec::new(); widths.len()];
    let mut seen = vec![usize::MAX; widths.len()];
    let mut entries = 0;
    for (node, &width) in widths.iter().enumerate() {
        run.check()?;
        let below = std::mem::take(&mut children[node]);
        let inherited = below.iter().flat_map(|&child| &chains[child].reach).map(|&x| x as usize);
        let mut reach = Vec::new();
        let mut depth = 0;
        seen[node] = node;
        inherited.chain(graph.later(node).iter().copied()).for_each(|other| {
            if std::mem::replace(&mut seen[other], node) != node {
                reach.push(other as u32);
                depth += widths[other];
            }
        });
        let willing = below.iter().filter_map(|&at| Some((at, chains[at].padding(width, depth)?)));
        let longest = willing.max_by_key(|&(at, _)| (chains[at].depth, chains[at].width));
        let (at, zeros) = longest.unwrap_or_else(|| {
            chains.push(Chain::default());
            (chains.len() - 1, 0)
        });
        let waits = below.iter().map(|&child| chains[child].wave + usize::from(child != at));
        let wave = waits.max().unwrap_or(0);
        let parent = reach.iter().min().copied();
        let chain = &mut chains[at];
        entries -= chain.entries();
        chain.nodes.push(node as u32);
        chain.reach = reach;
        chain.depth = depth;
        chain.wave = wave;
        chain.zeros = zeros;
        chain.width += width;
        entries += chain.entries();
        // Whatever one column reaches becomes a dense block.
        let least = entries + depth * depth / 2;
        if least > MOST_ENTRIES {
            return Err(Error::TooLarge);
        }
        parent.into_iter().for_each(|parent| children[parent as usize].push(at));
    }
    Ok(chains)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Merging neighbours keeps a lattice flat, and a flat graph has no large dense block
    /// (Lipton and Tarjan 1979). Merging any others would tie it all together.
    #[test]
    fn the_sketch_of_a_lattice_is_not_refused() {
        let side = 800;
        let nodes = 640_000;
        let edges = (0..nodes).flat_map(|j| [(j, j), (j, j + 1), (j, j + side)]);
        let graph = Graph::new(nodes, edges.filter(|&(_, other)| other < nodes));
        assert!(graph.sketch().search(Run::serial()).unwrap().tied < 4 * side);
        assert!(graph.reordered(Run::serial()).is_ok());
    }
}
