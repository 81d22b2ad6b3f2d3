//! Estimates of H^-1 where H has entries, and of ln det H.
//!
//! S^-1 is taken as a block-diagonal matrix plus the probes' products x y'. Eliminating the lead
//! carries each of those to the whole of H^-1.

use super::eight::{Eight, add};
use super::precision::{OffDiagonal, Precision, row_times};
use super::probes::{self, Solved};
use super::squares::{add_outer, inverses};
use super::ties::Task;
use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::lanes::{LANES, level};

/// The probes' squared residuals, as shares of those of zero. Gradients are differenced.
const FOR_GRADIENT: f64 = 1e-9;
const FOR_VALUE: f64 = 1e-16;
const FOR_VARIANCES: f64 = 1e-5;

/// An estimate of ln det H.
pub struct LogDeterminant {
    pub value: f64,
    /// What each random probe gives for its part of that. The value has their mean.
    pub by_probe: Vec<f64>,
    /// The first eight random probes, a dimension at a time.
    pub first_probes: Vec<Solved>,
}

impl LogDeterminant {
    /// From `blocks` times eight probes of each kind.
    pub fn new(precision: &Precision, blocks: usize) -> Result<Self> {
        let mut ln_det = Self::without_probes(precision, blocks);
        probes::solve(precision, blocks, FOR_VALUE, |solved| {
            ln_det.add(solved);
            Ok(())
        })?;
        Ok(ln_det)
    }

    fn without_probes(precision: &Precision, blocks: usize) -> Self {
        let by_probe = vec![0.0; blocks * LANES];
        Self { value: precision.ln_det, by_probe, first_probes: Vec::new() }
    }

    fn add(&mut self, solved: Solved) {
        self.value += solved.weight * solved.ln_det.sum();
        if let Some(block) = solved.random {
            add(1.0, &solved.ln_det.0, &mut self.by_probe[block * LANES..]);
        }
        if solved.random == Some(0) {
            self.first_probes.push(solved);
        }
    }
}

/// A symmetric matrix with the pattern of H.
pub struct Inverse {
    pub diagonal: Vec<f64>,
    pub parts: Vec<OffDiagonal>,
}

impl Inverse {
    /// A matrix C for which tr(C dH) estimates the change in ln det H, for any change dH.
    ///
    /// Of that change, the probes carry only tr((A^-1 - I) dA), where dA has no diagonal because K
    /// moves too. That is of second order in N, and so is its noise.
    pub fn for_gradient(precision: &Precision, blocks: usize) -> Result<(Self, LogDeterminant)> {
        let ties = precision.ties;
        let mut ln_det = LogDeterminant::without_probes(precision, blocks);
        let mut inverse = Self::of_lead(precision);
        let mut squares = inverses(ties, &precision.whiteners);
        probes::solve(precision, blocks, FOR_GRADIENT, |whitened| {
            let solved = whitened.unwhitened(precision);
            ln_det.add(whitened);
            let Solved { weight, z, first, whole, .. } = &solved;
            dispatch!(level(), _simd => {
                add_outer(ties, *weight, whole, z, &mut inverse.diagonal);
                // The movement of K, with A z = z - N z.
                let image: Vec<Eight> = z.iter().zip(first).map(|(&z, &first)| z - first).collect();
                add_outer(ties, -0.5 * weight, whole, &image, &mut squares);
                add_outer(ties, -0.5 * weight, first, z, &mut squares);
            });
            inverse.add_probes(precision, &solved)
        })?;
        inverse.add_squares(precision, &squares)?;
        Ok((inverse, ln_det))
    }

    /// The block diagonal of H^-1: each group's posterior covariance. With no `blocks` of probes,
    /// the ties among the rest are ignored.
    pub fn covariances(precision: &Precision, blocks: usize) -> Result<Vec<f64>> {
        let ties = precision.ties;
        let mut inverse = Self::of_lead(precision);
        inverse.add_squares(precision, &inverses(ties, &precision.whiteners))?;
        if blocks > 0 {
            probes::solve(precision, blocks, FOR_VARIANCES, |whitened| {
                let solved = whitened.unwhitened(precision);
                // A^-1 = I + N + N A^-1 N, and N has no diagonal.
                add_outer(ties, solved.weight, &solved.whole, &solved.first, &mut inverse.diagonal);
                inverse.add_probes(precision, &solved)
            })?;
        }
        Ok(inverse.diagonal)
    }

    /// D^-1 alone.
    fn of_lead(precision: &Precision) -> Self {
        let ties = precision.ties;
        let mut diagonal = inverses(ties, &precision.whiteners);
        diagonal[..ties.lead().first_block].fill(0.0);
        let parts = ties.tasks.iter().map(|task| OffDiagonal::zero(ties, task)).collect();
        Self { diagonal, parts }
    }

    /// Call `add(task, F, its part of this matrix, its lead groups' squares)` for every task.
    fn each_task(
        &mut self,
        precision: &Precision,
        add: impl Fn(&Task, &[f64], &mut OffDiagonal, &mut [f64]) + Sync + Send,
    ) -> Result<()> {
        let lead = precision.ties.lead();
        let mut squares = &mut self.diagonal[lead.blocks()];
        let mut tasks = Vec::new();
        for ((task, part), own) in precision.tasks().into_iter().zip(&mut self.parts) {
            let length = task.groups.len() * lead.dims.len().pow(2);
            tasks.push((task, part, own, squares.split_off_mut(..length).unwrap_or_default()));
        }
        precision.point.run.map(tasks, |(task, part, own, squares)| {
            add(task, &part.ties, own, squares);
            precision.point.run.check()
        })?;
        Ok(())
    }

    /// Add what the probes' part of S^-1 gives, everywhere but in the rest's own squares.
    fn add_probes(&mut self, precision: &Precision, solved: &Solved) -> Result<()> {
        let ties = precision.ties;
        let dims = ties.lead().dims.len();
        let x = &solved.whole[..];
        let y = &solved.z[..];
        let half = 0.5 * solved.weight;
        self.each_task(precision, |task, values, own, squares| {
            let mut fx = vec![Eight::default(); dims];
            let mut fy = fx.clone();
            dispatch!(level(), _simd => {
                for (group, square) in squares.chunks_mut(dims * dims).enumerate() {
                    for i in 0..dims {
                        let along_x = row_times(task, values, group, i, x) * half;
                        let along_y = row_times(task, values, group, i, y) * half;
                        let out = &mut own.ties[i * task.columns.len()..][task.span(group)];
                        for (out, &column) in out.iter_mut().zip(&task.columns[task.span(group)]) {
                            let column = column as usize;
                            *out -= (along_x * y[column] + along_y * x[column]).sum();
                        }
                        fx[i] = along_x;
                        fy[i] = along_y;
                    }
                    for i in 0..dims {
                        for j in 0..dims {
                            square[i * dims + j] += (fx[i] * fy[j] + fx[j] * fy[i]).sum() / half;
                        }
                    }
                }
                for (&(d, e), out) in ties.couples.iter().zip(&mut own.couples) {
                    let (a, b) = ties.meeting_places(task, d, e);
                    for (i, out) in out.iter_mut().enumerate() {
                        *out += half * (x[a.at(i)] * y[b.at(i)] + x[b.at(i)] * y[a.at(i)]).sum();
                    }
                }
            })
        })
    }

    /// Add what a block-diagonal part of S^-1 gives.
    fn add_squares(&mut self, precision: &Precision, blocks: &[f64]) -> Result<()> {
        let ties = precision.ties;
        let dims = ties.lead().dims.len();
        let rest = &mut self.diagonal[..ties.lead().first_block];
        rest.iter_mut().zip(blocks).for_each(|(sum, x)| *sum += x);
        let intercepts_only = ties.block_size() == ties.size();
        self.each_task(precision, |task, values, own, squares| {
            let plane = task.columns.len();
            for (group, square) in squares.chunks_mut(dims * dims).enumerate() {
                if intercepts_only {
                    let mut sum = 0.0;
                    for k in task.span(group) {
                        let entry = values[k] * blocks[task.columns[k] as usize];
                        own.ties[k] -= entry;
                        sum += entry * values[k];
                    }
                    square[0] += sum;
                    continue;
                }
                for k in task.span(group) {
                    let row = ties.block_rows[task.columns[k] as usize];
                    let weights = &blocks[row.start as usize..][..row.dims.into()];
                    for i in 0..dims {
                        let partners = &values[i * plane + k - row.own as usize..];
                        let entry: f64 = weights.iter().zip(partners).map(|(a, b)| a * b).sum();
                        own.ties[i * plane + k] -= entry;
                        for j in 0..dims {
                            square[i * dims + j] += entry * values[j * plane + k];
                        }
                    }
                }
            }
        })
    }
}
