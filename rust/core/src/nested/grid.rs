//! The standard nodes z of the rule, laid out in vectors for each level.
//!
//! They are the t of equations 8 and 9 of docs/methods.md.

use crate::lanes::{LANES, V, splat};
use crate::quadrature::Cubature;
use fearless_simd::prelude::*;
use std::ops::Range;

/// A level's nodes: for each node of the levels above, a run of vectors holding its own.
pub struct Grid {
    /// The level's own dimensions among those of the whole path from the top.
    pub dims: Range<usize>,
    /// The number of nodes of the levels above.
    pub parents: usize,
    /// Vectors in a run.
    pub run: usize,
    /// Vectors by dimensions, the levels above included.
    z: Vec<[f64; LANES]>,
    /// ln w + z'z / 2 along a run, and minus infinity in its padding.
    pub ln_weights: Vec<[f64; LANES]>,
    /// For each node of the levels above, its (vector, lane) there.
    pub parent_places: Vec<(usize, usize)>,
}

impl Grid {
    /// One grid for each level, outermost first. Each has a rule over its `dims` effects.
    pub fn all(rules: &[Cubature], dims: &[usize]) -> Vec<Self> {
        let mut grids = Vec::new();
        // The levels above: each node's coordinates and place.
        let mut paths = vec![Vec::new()];
        let mut parent_places = vec![(0, 0)];
        for (rule, &own) in rules.iter().zip(dims) {
            let start = paths[0].len();
            let nodes = rule.ln_weights.len();
            let end = start + own;
            let run = nodes.div_ceil(LANES);
            let mut ln_weights = vec![[f64::NEG_INFINITY; LANES]; run];
            let mut z = vec![[0.0; LANES]; paths.len() * run * end];
            let mut next_paths = Vec::new();
            let mut next_places = Vec::new();
            for (node, coordinates) in rule.nodes.chunks(own).enumerate() {
                let square: f64 = coordinates.iter().map(|x| x * x).sum();
                ln_weights[node / LANES][node % LANES] = rule.ln_weights[node] + 0.5 * square;
                for (parent, above) in paths.iter().enumerate() {
                    let vector = parent * run + node / LANES;
                    let lane = node % LANES;
                    let mut path: Vec<f64> = above.clone();
                    path.extend(coordinates);
                    (0..end).for_each(|d| z[vector * end + d][lane] = path[d]);
                    next_paths.push(path);
                    next_places.push((vector, lane));
                }
            }
            grids.push(Self {
                dims: start..end,
                parents: paths.len(),
                run,
                z,
                ln_weights,
                parent_places,
            });
            paths = next_paths;
            parent_places = next_places;
        }
        grids
    }

    /// The vectors of nodes over this level and those above it.
    #[inline(always)]
    pub fn vectors(&self) -> usize {
        self.parents * self.run
    }

    /// Coordinate `d` of a vector of standard nodes.
    #[inline(always)]
    pub fn z<S: Simd>(&self, simd: S, vector: usize, d: usize) -> V<S> {
        V::load_array_ref(simd, &self.z[vector * self.dims.end + d])
    }

    /// `map[0] + map[1..] . z` at a vector of nodes.
    #[inline(always)]
    pub fn affine<S: Simd>(&self, simd: S, vector: usize, map: &[f64]) -> V<S> {
        let mut sum = splat(simd, map[0]);
        for (z, &slope) in self.z[vector * self.dims.end..][..self.dims.end].iter().zip(&map[1..]) {
            sum = V::load_array_ref(simd, z).mul_add(slope, sum);
        }
        sum
    }
}
