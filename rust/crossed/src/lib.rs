//! The Laplace likelihood with crossed random effects.
