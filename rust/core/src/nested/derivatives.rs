//! A cluster's derivatives with its nodes held fixed on the scale of v.
//!
//! The score is the posterior mean of the node scores. The Hessian is the posterior mean of the
//! row Hessians, which is left in `Curvature`, plus the posterior covariance of the node scores.
//!
//! These are equations 16 to 18 of docs/methods.md.

use super::Nested;
use super::cluster::{Cluster, Path, Table};
use super::curvature::Curvature;
use super::posterior::NodePosterior;
use super::rows::MixedRows;
use super::tile::{TILE, Tile};
use crate::Result;
use crate::lanes::{V, splat};
use crate::likelihood::Symmetric;
use crate::run::pieces;
use fearless_simd::prelude::*;
use std::ops::Range;
use std::slice::Iter;

/// The workspace for one cluster's derivatives at a time.
pub struct Derivatives<S: Simd, M: MixedRows> {
    simd: S,
    path: Path,
    u: Vec<V<S>>,
    v: Vec<V<S>>,
    tile: Box<M::Tile<S>>,
    /// The open group of each level: its scores, vectors by parameters.
    node_scores: Vec<Vec<V<S>>>,
    /// A leaf's derivative in u, vectors by effects.
    u_gradients: Vec<V<S>>,
    means: Vec<f64>,
    /// The cluster's score.
    pub score: Vec<f64>,
    /// Present when the Hessian is wanted.
    pub curvature: Option<Curvature<S>>,
    /// Present when the nodes follow the mode: the derivatives in the maps `[m, A]`, by group and
    /// dimension of its path.
    pub adjoints: Option<Table>,
}

impl<S: Simd, M: MixedRows> Derivatives<S, M> {
    #[inline(always)]
    pub fn new(simd: S, model: &Nested<M>, hessian: bool, moves_with_mode: bool) -> Self {
        let zero = splat(simd, 0.0);
        let size = model.parameters();
        Self {
            simd,
            path: Path::new(model),
            u: vec![zero; model.effects()],
            v: vec![zero; model.dims],
            tile: Box::new(model.rows.tile(simd)),
            node_scores: model.grids.iter().map(|grid| vec![zero; grid.vectors() * size]).collect(),
            u_gradients: vec![zero; model.leaf_grid().vectors() * model.effects()],
            means: vec![0.0; size],
            score: vec![0.0; size],
            curvature: if hessian { Some(Curvature::new(simd, model)) } else { None },
            adjoints: moves_with_mode.then(|| Table::new(0, 1 + model.dims)),
        }
    }

    /// Set `score`, and add `multiplier` times the cluster's part of the Hessian.
    #[inline(never)]
    pub fn add(
        &mut self,
        cluster: &Cluster<M>,
        nodes: &[f64],
        posterior: &NodePosterior<S, M>,
        multiplier: f64,
        hessian: &mut Symmetric,
    ) -> Result<()> {
        if let Some(adjoints) = &mut self.adjoints {
            adjoints.reset(cluster.len() * cluster.model.dims);
        }
        let mut kept = posterior.kept.tiles();
        self.simd.vectorize(
            #[inline(always)]
            || {
                for g in 0..cluster.len() {
                    cluster.enter(g, nodes, &mut self.path);
                    self.node_scores[cluster.level(g)].fill(splat(self.simd, 0.0));
                    let joint = &posterior.joint[posterior.slots[g]..][..cluster.grid(g).vectors()];
                    if cluster.is_leaf(g) {
                        let weight = multiplier * cluster.copies(g);
                        self.leaf(cluster, g, joint, weight, &mut kept, hessian)?;
                    }
                    self.add_adjoints(cluster, g, joint);
                    // Close each group that the next one is not inside.
                    let next_level = if g + 1 < cluster.len() { cluster.level(g + 1) } else { 0 };
                    let mut closing = g;
                    for _ in next_level..=cluster.level(g) {
                        self.close(cluster, closing, posterior, multiplier, hessian);
                        closing = cluster.parent(closing);
                    }
                }
                Ok(())
            },
        )
    }

    #[inline(always)]
    fn leaf(
        &mut self,
        cluster: &Cluster<M>,
        g: usize,
        joint: &[V<S>],
        weight: f64,
        kept: &mut Iter<M::Tile<S>>,
        hessian: &mut Symmetric,
    ) -> Result<()> {
        let simd = self.simd;
        let grid = cluster.grid(g);
        let model = cluster.model;
        let size = self.score.len();
        let columns = self.u.len();
        self.u_gradients.fill(splat(simd, 0.0));
        match cluster.shares(g) {
            Some(shares) => self.add_shares(cluster, shares, joint, weight, hessian)?,
            None => self.add_rows(cluster, cluster.rows(g), joint, weight, kept)?,
        }
        let scores = &mut self.node_scores[cluster.level(g)];
        for (vector, scores) in scores.chunks_exact_mut(size).enumerate() {
            for (score, &(c, d)) in
                scores[model.rows.parts().size..].iter_mut().zip(&model.cholesky_entries)
            {
                *score = self.u_gradients[vector * columns + c]
                    * grid.affine(simd, vector, &self.path.v[d]);
            }
        }
        Ok(())
    }

    /// Add a leaf's `rows` to its node scores, its `u_gradients` and the curvature.
    #[inline(never)]
    fn add_rows(
        &mut self,
        cluster: &Cluster<M>,
        rows: Range<usize>,
        joint: &[V<S>],
        weight: f64,
        kept: &mut Iter<M::Tile<S>>,
    ) -> Result<()> {
        let simd = self.simd;
        let model = cluster.model;
        let grid = cluster.model.leaf_grid();
        let size = self.score.len();
        let columns = self.u.len();
        let scores = &mut self.node_scores[model.grids.len() - 1];
        simd.vectorize(
            #[inline(always)]
            || {
                for rows in pieces(rows, TILE) {
                    cluster.run.check()?;
                    M::fetch_ahead(cluster.prepared, &rows);
                    for (vector, scores) in scores.chunks_exact_mut(size).enumerate() {
                        let tile = match kept.next() {
                            Some(tile) => tile,
                            None => {
                                for c in 0..columns {
                                    self.u[c] = grid.affine(simd, vector, &self.path.u[c]);
                                }
                                M::derivatives(
                                    simd,
                                    cluster,
                                    rows.clone(),
                                    &self.u,
                                    &mut self.tile,
                                );
                                &*self.tile
                            }
                        };
                        for part in &model.rows.parts().parts {
                            let by = &tile.first()[part.predictor][..rows.len()];
                            part.design.transposed_lanes(
                                simd,
                                rows.start,
                                by,
                                &mut scores[part.at..],
                            );
                        }
                        for shifted in 0..model.rows.shifted() {
                            let by = &tile.first()[shifted][..rows.len()];
                            let at = vector * columns + shifted * model.z.size();
                            model.z.transposed_lanes(
                                simd,
                                rows.start,
                                by,
                                &mut self.u_gradients[at..],
                            );
                        }
                        if let Some(curvature) = &mut self.curvature {
                            for d in 0..model.dims {
                                self.v[d] = grid.affine(simd, vector, &self.path.v[d]);
                            }
                            let ends = (vector == 0, vector + 1 == joint.len());
                            curvature.add_rows(
                                rows.clone(),
                                tile,
                                joint[vector] * weight,
                                &self.v,
                                ends,
                            );
                        }
                    }
                }
                Ok(())
            },
        )
    }

    /// The same for a huge leaf, each share with its own buffers and its own products.
    #[inline(never)]
    fn add_shares(
        &mut self,
        cluster: &Cluster<M>,
        shares: Vec<Range<usize>>,
        joint: &[V<S>],
        weight: f64,
        hessian: &mut Symmetric,
    ) -> Result<()> {
        let simd = self.simd;
        let model = cluster.model;
        let path = &self.path;
        let has_curvature = self.curvature.is_some();
        let last = model.grids.len() - 1;
        let whole = shares[0].start..shares[shares.len() - 1].end;
        let shares = cluster.run.map(shares, |rows| {
            let mut own =
                Self { path: path.clone(), ..Self::new(simd, model, has_curvature, false) };
            let mut hessian = Symmetric::zero(if has_curvature { own.score.len() } else { 0 });
            own.curvature.iter_mut().for_each(|sum| sum.begin(rows.clone()));
            own.add_rows(cluster, rows, joint, weight, &mut Iter::default())?;
            own.curvature.iter().for_each(|sum| sum.end(model, &mut hessian));
            Ok((own.node_scores.swap_remove(last), own.u_gradients, hessian))
        })?;
        for (scores, u_gradients, own_hessian) in shares {
            let sums = self.node_scores[last].iter_mut().chain(&mut self.u_gradients);
            sums.zip(scores.into_iter().chain(u_gradients)).for_each(|(sum, own)| *sum += own);
            hessian.absorb(&own_hessian);
        }
        self.curvature.iter_mut().for_each(|sum| sum.skip(whole.clone()));
        Ok(())
    }

    /// Average a group's node scores into its parent's, and keep their covariance.
    #[inline(always)]
    fn close(
        &mut self,
        cluster: &Cluster<M>,
        g: usize,
        posterior: &NodePosterior<S, M>,
        multiplier: f64,
        hessian: &mut Symmetric,
    ) {
        let grid = cluster.grid(g);
        let size = self.score.len();
        let (above, own) = self.node_scores.split_at_mut(cluster.level(g));
        for (parent, &(parent_vector, lane)) in grid.parent_places.iter().enumerate() {
            let scores = &own[0][parent * grid.run * size..][..grid.run * size];
            let slot = posterior.slots[g] + parent * grid.run;
            let conditional = &posterior.conditional[slot..][..grid.run];
            for j in 0..size {
                let mut mean = conditional[0] * scores[j];
                for k in 1..grid.run {
                    mean = conditional[k].mul_add(scores[k * size + j], mean);
                }
                self.means[j] = mean.reduce_sum();
            }
            match above.last_mut() {
                Some(above) => {
                    for (score, mean) in above[parent_vector * size..].iter_mut().zip(&self.means) {
                        score[lane] += cluster.weight(g) * mean;
                    }
                }
                None => self.score.copy_from_slice(&self.means),
            }
            if let Some(curvature) = &mut self.curvature {
                for (scores, &joint) in scores.chunks_exact(size).zip(&posterior.joint[slot..]) {
                    let weight = joint * (multiplier * cluster.copies(g));
                    curvature.add_score_covariance(scores, &self.means, weight, hessian);
                }
            }
        }
    }

    /// The posterior mean of (the log integrand's slope in v) times (1, z).
    #[inline(always)]
    fn add_adjoints(&mut self, cluster: &Cluster<M>, g: usize, joint: &[V<S>]) {
        let Some(adjoints) = &mut self.adjoints else { return };
        let simd = self.simd;
        let grid = cluster.grid(g);
        let dims = cluster.model.dims;
        for (vector, &share) in joint.iter().enumerate() {
            self.v.fill(splat(simd, 0.0));
            for d in grid.dims.clone() {
                self.v[d] = -grid.affine(simd, vector, &self.path.v[d]);
            }
            if cluster.is_leaf(g) {
                for (c, d, value) in cluster.cholesky_entries() {
                    self.v[d] =
                        self.u_gradients[vector * self.u.len() + c].mul_add(value, self.v[d]);
                }
            }
            for d in 0..grid.dims.end {
                let row = &mut adjoints[g * dims + d];
                let slope = share * self.v[d];
                row[0] += slope.reduce_sum();
                for e in 0..=d {
                    row[1 + e] += (slope * grid.z(simd, vector, e)).reduce_sum();
                }
            }
        }
    }
}
