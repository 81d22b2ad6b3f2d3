//! Posterior sampling.
