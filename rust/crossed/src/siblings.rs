//! Groups that meet nearly the same others share a panel of the factor.
//!
//! Where every subject sees every item, each subject is a thin panel over one dense block. Side by
//! side they make matrix products that run several times as fast, at the price of some zeros.

use crate::ordering::{Chain, MOST_ENTRIES};

/// A panel's square is all but empty, so it is kept to this share of the rows below it.
const DEPTH_PER_COLUMN: usize = 8;
const WIDEST: usize = 48;
/// The least share of the entries below the square that are not padding.
const LEAST_FILLED: f64 = 0.7;

/// The chains, with runs of those that wait for none joined. `widths` has each node's columns.
pub fn joined(chains: Vec<Chain>, widths: &[usize]) -> Vec<Chain> {
    let entries: usize = chains.iter().map(|chain| chain.width * (chain.width + chain.depth)).sum();
    if 2 * entries > MOST_ENTRIES {
        return chains;
    }
    let mut kept: Vec<Chain> = Vec::new();
    // For each node, the last of the kept chains that reaches it.
    let mut reached_by = vec![usize::MAX; widths.len()];
    let mut filled = 0;
    for chain in chains {
        let at = kept.len().wrapping_sub(1);
        if let Some(last) = kept.last_mut().filter(|last| are_siblings(last, &chain)) {
            let new = || chain.reach.iter().filter(|&&node| reached_by[node as usize] != at);
            let depth = last.depth + new().map(|&node| widths[node as usize]).sum::<usize>();
            let width = last.width + chain.width;
            let together = filled + chain.width * chain.depth;
            if together as f64 >= LEAST_FILLED * (width * depth) as f64 {
                last.reach.extend(new());
                last.nodes.extend(&chain.nodes);
                last.width = width;
                last.depth = depth;
                filled = together;
                chain.reach.iter().for_each(|&node| reached_by[node as usize] = at);
                continue;
            }
        }
        chain.reach.iter().for_each(|&node| reached_by[node as usize] = kept.len());
        filled = chain.width * chain.depth;
        kept.push(chain);
    }
    kept
}

/// With one parent, all that either reaches is in that parent's panel already.
fn are_siblings(a: &Chain, b: &Chain) -> bool {
    let fits = a.width + b.width <= WIDEST.min(a.depth / DEPTH_PER_COLUMN);
    fits && a.wave == 0 && b.wave == 0 && a.reach.iter().min() == b.reach.iter().min()
}
