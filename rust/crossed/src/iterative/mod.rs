//! Laplace's method for crossed effects, in time and memory that are linear in the rows.
//!
//! The precision H is never factored. Solves with it are by conjugate gradients, and its log
//! determinant is exact but for a small remainder, which fixed probes estimate. The signs of v are
//! those of the exact path. See "Crossed effects at scale" in docs/methods.md.

mod conjugate;
mod eight;
mod gradient;
mod hessian;
mod inverse;
mod mode;
mod noise;
mod precision;
mod probes;
mod rows;
mod squares;
mod ties;

use inverse::{Inverse, LogDeterminant};
use mixedord_core::cumulative_link::CumulativeLink;
use mixedord_core::design::Design;
use mixedord_core::independent::RowModel;
use mixedord_core::lanes::LANES;
use mixedord_core::likelihood::{GroupPosteriors, Likelihood, ProbeTerms, Query, Sums, Want};
use mixedord_core::products::BLOCK;
use mixedord_core::run::{Run, pieces};
use mixedord_core::shared::Shared;
use mixedord_core::{Error, Result, require};
use mode::Mode;
use rows::Point;
use std::sync::Arc;
use ties::Ties;

/// Squared distances from the mode, in posterior standard deviations, that count as none. With a
/// gradient, the adjoint makes up for what is left. A start needs only this much for each effect.
const FOR_VALUE: f64 = 1e-15;
const FOR_GRADIENT: f64 = 1e-7;
const ROUGH: f64 = 0.01;
/// Tangents that move the effects by this much, squared and on average, may be worse than none.
const FAR: f64 = 0.25;
/// The groups' own variances average over no other groups, so they take this many times the probes.
const TIMES_FOR_VARIANCES: usize = 4;
const MOST_PROBES: usize = 1 << 16;
/// The most numbers in the tangents that the state holds.
const MOST_KEPT: usize = 1 << 24;
/// About what an evaluation costs for each row and dimension, in nodes of quadrature.
const WORK: usize = 100;

/// A likelihood whose one unit is the whole sample.
pub struct Iterative {
    rows: Arc<CumulativeLink>,
    z: Arc<Design>,
    /// The root mean square of each column of z.
    z_sizes: Vec<f64>,
    cholesky_entries: Vec<(usize, usize)>,
    ties: Ties,
    /// The random probes, in eights.
    blocks: usize,
}

/// The parts of the caller's buffer.
struct State<'a> {
    v: &'a mut [f64],
    /// The groups' squares, which `modes` fills, and a gradient more roughly.
    covariances: &'a mut [f64],
    /// Each random probe's term of the last log likelihood.
    by_probe: &'a mut [f64],
    /// Those of `noise::gains`, over the step that led to the last gradient.
    gains: &'a mut [f64],
    kept_probes: &'a mut [f64],
    /// The parameters at which `v` is the mode, and its last known derivatives in each of them.
    kernel_params: &'a mut [f64],
    tangents: &'a mut [f64],
}

impl Iterative {
    /// As `Crossed::new`, for rows that are sorted by one level, and with this many random probes.
    pub fn new(
        rows: Arc<CumulativeLink>,
        z: Arc<Design>,
        codes: Vec<Shared<u32>>,
        dims: &[usize],
        cholesky_entries: Vec<(usize, usize)>,
        probes: usize,
        run: Run,
    ) -> Result<Self> {
        let borrowed: Vec<&[u32]> = codes.iter().map(|codes| &**codes).collect();
        crate::check_shapes(&rows, &z, &borrowed, dims, &cholesky_entries)?;
        require(
            (1..=MOST_PROBES).contains(&probes) && probes.is_multiple_of(LANES),
            "Probes come in eights.",
        )?;
        let ties = Ties::new(codes, dims, run)?;
        let z_sizes = root_mean_squares(&z);
        Ok(Self { rows, z, z_sizes, cholesky_entries, ties, blocks: probes / LANES })
    }

    /// The lengths of the parts of `State`.
    fn state_lengths(&self) -> [usize; 7] {
        let tangents = self.ties.size() * self.size();
        let kept = if tangents <= MOST_KEPT { tangents } else { 0 };
        let ties = &self.ties;
        let probes = self.blocks * LANES;
        [ties.size(), ties.block_size(), probes, LANES, noise::length(ties), self.size(), kept]
    }

    fn state<'a>(&self, mut state: &'a mut [f64]) -> State<'a> {
        let [v, covariances, by_probe, gains, kept_probes, kernel_params, tangents] =
            self.state_lengths().map(|length| state.split_off_mut(..length).unwrap_or_default());
        State { v, covariances, by_probe, gains, kept_probes, kernel_params, tangents }
    }

    /// Move the state to the mode, or give None and leave it where the parameters are impossible.
    fn locate<'a>(point: Point<'a>, state: &mut State, tolerance: f64) -> Result<Option<Mode<'a>>> {
        let mut warm = state.v.to_vec();
        let steps = point.kernel_params.iter().zip(&*state.kernel_params);
        for ((new, old), tangent) in steps.zip(state.tangents.chunks(warm.len())) {
            if tangent[0].is_finite() {
                eight::add(new - old, tangent, &mut warm);
            }
        }
        let origin = vec![0.0; warm.len()];
        let moved: f64 = warm.iter().zip(&*state.v).map(|(new, old)| (new - old).powi(2)).sum();
        if moved > FAR * warm.len() as f64 {
            let mut best = f64::NEG_INFINITY;
            for start in [warm.clone(), state.v.to_vec(), origin.clone()] {
                let value = precision::expand(point, &start)?.map_or(f64::NAN, |at| at.value);
                if value > best {
                    best = value;
                    warm = start;
                }
            }
        }
        let usable = warm.iter().all(|x| x.is_finite());
        // If the search from the last mode fails, the origin is tried.
        for start in usable.then_some(warm).into_iter().chain([origin]) {
            if let Some(mode) = mode::find(point, start, tolerance)? {
                state.v.copy_from_slice(&mode.v);
                state.kernel_params.copy_from_slice(point.kernel_params);
                return Ok(Some(mode));
            }
        }
        Ok(None)
    }
}

fn root_mean_squares(z: &Design) -> Vec<f64> {
    let mut sums = vec![0.0; z.size()];
    for rows in pieces(0..z.rows(), BLOCK) {
        for (sum, column) in sums.iter_mut().zip(z.block(rows)) {
            *sum += crate::posterior::inner(column, column);
        }
    }
    sums.iter().map(|sum| (sum / z.rows() as f64).sqrt()).collect()
}

impl Likelihood for Iterative {
    fn size(&self) -> usize {
        self.rows.parts.size + self.cholesky_entries.len()
    }

    fn units(&self) -> usize {
        1
    }

    fn work(&self) -> usize {
        WORK * self.rows.rows() * self.ties.dims() * self.blocks
    }

    fn state_size(&self) -> usize {
        self.state_lengths().iter().sum()
    }

    fn modes(&self, kernel_params: &[f64], rough: bool, state: &mut [f64], run: Run) -> Result<()> {
        require(
            kernel_params.len() == self.size() && state.len() == self.state_size(),
            "Wrong shape.",
        )?;
        let impossible = || Error::Invalid("The parameters are impossible.".to_owned());
        let point = Point { model: self, kernel_params, run };
        let mut state = self.state(state);
        let tolerance = if rough { ROUGH * self.ties.size() as f64 } else { FOR_GRADIENT };
        let mode = Self::locate(point, &mut state, tolerance)?.ok_or_else(impossible)?;
        let blocks = if rough { 0 } else { TIMES_FOR_VARIANCES * self.blocks };
        state
            .covariances
            .copy_from_slice(&Inverse::covariances(&mode.expansion.precision, blocks)?);
        Ok(())
    }

    fn posteriors(&self, state: &[f64]) -> Vec<GroupPosteriors> {
        let (v, covariances) = state.split_at(self.ties.size());
        let mut levels = Vec::new();
        for level in &self.ties.levels {
            let mut found = GroupPosteriors::with_capacity(level.groups, level.dims.len());
            v[level.effects()].iter().for_each(|&centre| found.push_centre(centre));
            found.covariances.extend_from_slice(&covariances[level.blocks()]);
            levels.push(found);
        }
        levels
    }

    fn probe_terms(&self, state: &[f64]) -> ProbeTerms {
        let [v, covariances, by_probe, gains, ..] = self.state_lengths();
        let (values, rest) = state[v + covariances..].split_at(by_probe);
        ProbeTerms { values: values.to_vec(), gains: rest[..gains].to_vec() }
    }

    fn sum(&self, query: &Query, state: &mut [f64], run: Run) -> Result<Sums> {
        let single = query.scores.is_none() && query.multipliers.is_none();
        require(single, "The iterative path has no independent units to weight or score.")?;
        let point = Point { model: self, kernel_params: query.kernel_params, run };
        let mut state = self.state(state);
        let tolerance = if query.want == Want::Value { FOR_VALUE } else { FOR_GRADIENT };
        let Some(mode) = Self::locate(point, &mut state, tolerance)? else {
            return Ok(Sums::impossible(self.size(), query.want));
        };
        let precision = &mode.expansion.precision;
        let mut sums = Sums { value: mode.expansion.value, ..Sums::zero(self.size(), query.want) };
        let ln_det = if query.want == Want::Value {
            LogDeterminant::new(precision, self.blocks)?
        } else {
            let (inverse, ln_det) = Inverse::for_gradient(precision, self.blocks)?;
            state.gains.copy_from_slice(&noise::gains(precision, state.kept_probes)?.0);
            noise::keep(&ln_det.first_probes, state.kept_probes);
            let gradient = gradient::gradient(point, &mode, inverse)?;
            if query.want == Want::Hessian {
                let (hessian, tangents) = hessian::approximate(point, &mode, &gradient)?;
                sums.hessian = hessian;
                for (j, kept) in state.tangents.chunks_mut(mode.v.len()).enumerate() {
                    let found = tangents[j / LANES].iter().map(|entry| entry.0[j % LANES]);
                    kept.iter_mut().zip(found).for_each(|(kept, x)| *kept = x);
                }
            }
            state.covariances.copy_from_slice(&gradient.covariances);
            sums.value += gradient.gain;
            sums.gradient = gradient.values;
            ln_det
        };
        sums.value -= 0.5 * ln_det.value;
        state.by_probe.iter_mut().zip(ln_det.by_probe).for_each(|(term, x)| *term = -0.5 * x);
        Ok(sums)
    }
}
