//! What the exact factor would cost, from one pass over the codes and with no search for an order.

use mixedord_core::run::Run;
use mixedord_core::{Result, require};

/// Rows between looks at whether the pass has been stopped.
const BETWEEN_CHECKS: usize = 1 << 16;

/// About the cube of the number of effects that eliminating the others would tie together.
///
/// The largest level goes first, at little cost. Some of the smallest go last, as one dense block.
/// Those between fill in only within the connected sets of the groups, and only as far as those
/// sets have cycles. This is the least cost over the number of levels that go last.
pub fn dense_work(codes: &[&[u32]], dims: &[usize], run: Run) -> Result<f64> {
    let rows = codes.first().map_or(0, |codes| codes.len());
    require(rows > 0 && codes.len() == dims.len(), "There must be levels and rows.")?;
    require(codes.iter().all(|codes| codes.len() == rows), "The rows differ.")?;
    let count = |codes: &&[u32]| codes.iter().fold(0, |largest, &x| x.max(largest)) as usize + 1;
    let counts: Vec<usize> = codes.iter().map(count).collect();
    require(counts.iter().all(|&count| count <= rows), "Group codes must have no gaps.")?;
    let mut by_size: Vec<usize> = (0..codes.len()).collect();
    by_size.sort_by_key(|&k| std::cmp::Reverse(counts[k].saturating_mul(dims[k])));
    let effects = |k: &usize| counts[*k] as f64 * dims[*k] as f64;
    let lead = by_size[0];
    let widest = dims.iter().copied().max().unwrap_or(1) as f64;
    let mut sets = Sets::default();
    sets.extend(counts[lead], 0.0);
    let mut least = by_size[1..].iter().map(effects).sum::<f64>().powi(3);
    for (done, &k) in by_size.iter().enumerate().skip(1) {
        let first = sets.parents.len();
        sets.extend(counts[k], dims[k] as f64);
        for (own, leads) in codes[k].chunks(BETWEEN_CHECKS).zip(codes[lead].chunks(BETWEEN_CHECKS))
        {
            run.check()?;
            own.iter().zip(leads).for_each(|(&a, &b)| sets.tie(first + a as usize, b as usize));
        }
        let last: f64 = by_size[done + 1..].iter().map(effects).sum();
        let roots = (0..sets.parents.len()).filter(|&node| sets.parents[node] == node);
        let work = roots.map(|root| {
            let Tally { effects, cycles } = sets.tallies[root];
            let tied = effects.min(widest * (1.0 + cycles));
            tied * (tied + last).powi(2) + (effects - tied) * last * last
        });
        least = least.min(work.sum::<f64>() + last.powi(3));
    }
    Ok(least)
}

/// Of a connected set: its effects outside the largest level, and its ties beyond a tree's.
#[derive(Clone, Copy)]
struct Tally {
    effects: f64,
    cycles: f64,
}

/// Connected sets of groups, as a forest whose paths are halved whenever they are walked.
#[derive(Default)]
struct Sets {
    parents: Vec<usize>,
    tallies: Vec<Tally>,
}

impl Sets {
    /// Add groups that are each a set of their own.
    fn extend(&mut self, groups: usize, effects: f64) {
        let first = self.parents.len();
        self.parents.extend(first..first + groups);
        self.tallies.resize(first + groups, Tally { effects, cycles: 0.0 });
    }

    fn root(&mut self, mut node: usize) -> usize {
        while self.parents[node] != node {
            self.parents[node] = self.parents[self.parents[node]];
            node = self.parents[node];
        }
        node
    }

    fn tie(&mut self, a: usize, b: usize) {
        let a = self.root(a);
        let b = self.root(b);
        let (kept, merged) = (a.min(b), a.max(b));
        if kept == merged {
            self.tallies[kept].cycles += 1.0;
            return;
        }
        self.parents[merged] = kept;
        self.tallies[kept].effects += self.tallies[merged].effects;
        self.tallies[kept].cycles += self.tallies[merged].cycles;
    }
}
