//! The likelihoods of mixedord's models. Nothing here knows of Python.

// Numerical code indexes several arrays by the subscripts of its formulas.
#![allow(clippy::needless_range_loop)]

pub mod codes;
pub mod cumulative_link;
pub mod design;
pub mod independent;
pub mod lanes;
pub mod likelihood;
pub mod link;
pub mod multinomial;
pub mod nested;
pub mod prefetch;
pub mod prepared;
pub mod products;
pub mod quadrature;
pub mod run;
pub mod shared;

/// Why a call gave no result. A bug panics instead.
#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    /// An argument has the wrong shape or range.
    Invalid(String),
    /// The pass was told to stop.
    Stopped,
    /// An exact factor would not fit in memory.
    TooLarge,
}

/// A result, or why there is none.
pub type Result<T> = std::result::Result<T, Error>;

/// Refuse an argument unless `holds`.
pub fn require(holds: bool, complaint: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Invalid(complaint.to_owned())) }
}
