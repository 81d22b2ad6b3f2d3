//! The scoring engine: a model built from a program, and the passes that run it.

mod inputs;
mod program;
mod row;

use crate::records::{Object, Record, shaped};
use crate::runner::{guard, raise, run};
use inputs::{Array, borrow};
use mixedord_core::link::AnyLink;
use mixedord_core::{Error, Result};
use mixedord_scoring::{
    self as engine, Covariance, Moment, Pick, RowCounts, Scale, StandardErrors, StatisticKind,
    Term, UtilityError,
};
use numpy::{PyArrayMethods, PyReadonlyArray1, PyReadwriteArray1};
use program::{Lookup, Program};
use pyo3::prelude::*;
use std::sync::Arc;

/// A linear predictor: for each term its value, its cell if any, and its parameters.
type Terms = Vec<(usize, Option<usize>, Vec<usize>)>;

static COUNTS: Record = Record::new("RowCounts", "nulls crossed inaccuracy fault");
static FAULT: Record = Record::new("RefusedValue", "step row");
static SUMS: Record = Record::new("StatisticSums", "sums terms counts");

fn terms(predictors: Vec<Terms>) -> Vec<Vec<Term>> {
    let term = |(value, cell, positions)| Term { value, cell, positions };
    predictors.into_iter().map(|predictor| predictor.into_iter().map(term).collect()).collect()
}

fn named_counts(py: Python<'_>, counts: RowCounts) -> PyResult<Object<'_>> {
    let fault = counts.fault.map(|fault| FAULT.of(py, fault)).transpose()?;
    COUNTS.of(py, (counts.nulls, counts.crossed, counts.inaccuracy, fault))
}

fn unknown(name: &str) -> Error {
    Error::Invalid(format!("The scoring engine has no {name:?}."))
}

fn kind_named(
    name: &str,
    link: &str,
    bounds: [usize; 2],
    outcomes: usize,
) -> Result<StatisticKind> {
    let interval = |moment| StatisticKind::Interval { moment, bounds };
    Ok(match name {
        "linear" => StatisticKind::Linear,
        "exponential" => StatisticKind::Exponential,
        "ordered" | "mean score" => {
            StatisticKind::Ordered { link: AnyLink::named(link)?, cumulative: false }
        }
        "cumulative" => StatisticKind::Ordered { link: AnyLink::named(link)?, cumulative: true },
        "unordered" => {
            let error = match link {
                "logit" => UtilityError::Gumbel,
                "probit" => UtilityError::Normal,
                _ => return Err(unknown(link)),
            };
            StatisticKind::Unordered { error, outcomes }
        }
        "probability" => interval(Moment::Probability),
        "likelihood" => interval(Moment::Likelihood),
        "truncated" => interval(Moment::Truncated),
        "censored" => interval(Moment::Censored),
        "lognormal" => interval(Moment::Lognormal),
        "truncated lognormal" => interval(Moment::TruncatedLognormal),
        "censored lognormal" => interval(Moment::CensoredLognormal),
        _ => return Err(unknown(name)),
    })
}

#[pyclass(frozen, module = "mixedord._core")]
struct ScoringModel(Arc<engine::Model>);

#[pymethods]
impl ScoringModel {
    #[new]
    #[pyo3(signature = (
        program, scoring_params, predictors, kind, link, bounds, *, outcomes=None, scores=None,
        logarithms=false
    ))]
    #[allow(clippy::too_many_arguments)]
    fn new(
        program: &Program,
        scoring_params: PyReadonlyArray1<f64>,
        predictors: Vec<Terms>,
        kind: &str,
        link: &str,
        bounds: [usize; 2],
        outcomes: Option<usize>,
        scores: Option<Vec<f64>>,
        logarithms: bool,
    ) -> PyResult<Self> {
        guard(|| {
            let outcomes = outcomes.unwrap_or(predictors.len());
            let kind = kind_named(kind, link, bounds, outcomes).map_err(raise)?;
            let model = engine::Model::new(
                program.0.clone(),
                scoring_params.to_vec()?,
                terms(predictors),
                kind,
            );
            let mut model = model.map_err(raise)?;
            if let Some(scores) = &scores {
                model = model.scored(scores).map_err(raise)?;
            }
            Ok(Self(Arc::new(if logarithms { model.in_logarithms() } else { model })))
        })
    }
}

#[pyclass(frozen, module = "mixedord._core")]
struct Predictor(Arc<engine::Predictor>);

/// The flat covariance or its root, whether it is a root, the critical value, the intervals' scale
/// and their outer limits.
type Uncertainty<'py> = (PyReadonlyArray1<'py, f64>, bool, f64, String, [f64; 2]);

#[pymethods]
impl Predictor {
    #[new]
    fn new(
        model: &ScoringModel,
        columns: Vec<(String, usize, usize)>,
        errors: Option<Uncertainty>,
    ) -> PyResult<Self> {
        guard(|| {
            let column = |(pick, which, part): (String, usize, usize)| match pick.as_str() {
                "statistic" => Ok((Pick::Statistic(which), part)),
                "observed" => Ok((Pick::Observed(which), part)),
                "largest" => Ok((Pick::Largest, part)),
                _ => Err(unknown(&pick)),
            };
            let uncertainty = |(vcov, is_root, critical, scale, [low, high]): Uncertainty| {
                let scale = match scale.as_str() {
                    "linear" => Scale::Linear(low, high),
                    "log" => Scale::Log,
                    "logit" => Scale::Logit,
                    _ => return Err(unknown(&scale)),
                };
                let form = if is_root { Covariance::Root } else { Covariance::Matrix };
                StandardErrors::new(&model.0, form(vcov.as_array().to_vec()), critical, scale)
            };
            let columns = columns.into_iter().map(column).collect::<Result<_>>().map_err(raise)?;
            let errors = errors.map(uncertainty).transpose().map_err(raise)?;
            let predictor = engine::Predictor::new(model.0.clone(), errors, columns);
            Ok(Self(Arc::new(predictor.map_err(raise)?)))
        })
    }

    /// Write each output column, with NaN where a row has no result.
    fn fill<'py>(
        &self,
        py: Python<'py>,
        rows: usize,
        numbers: Vec<Vec<Array>>,
        keys: Vec<(Vec<Array>, Py<Lookup>)>,
        mut outputs: Vec<PyReadwriteArray1<f64>>,
    ) -> PyResult<Object<'py>> {
        guard(|| {
            let inputs = borrow(rows, &numbers, &keys)?;
            let outputs = outputs.iter_mut().map(|output| Ok(output.as_slice_mut()?));
            let outputs = outputs.collect::<PyResult<_>>()?;
            let work = rows.saturating_mul(self.0.cost());
            let counts = run(py, 0, work, |run| self.0.batch(run, &inputs, outputs))?;
            named_counts(py, counts)
        })
    }
}

#[pyclass(frozen, module = "mixedord._core")]
struct Averager(engine::Averager);

#[pymethods]
impl Averager {
    #[new]
    fn new(model: &ScoringModel, statistics: Vec<usize>, rates: Vec<Vec<Terms>>) -> PyResult<Self> {
        guard(|| {
            let rates = rates.into_iter().map(terms).collect();
            engine::Averager::new(model.0.clone(), statistics, rates).map(Self).map_err(raise)
        })
    }

    #[pyo3(signature = (rows, numbers, keys, weights, each_row=false))]
    fn sum<'py>(
        &self,
        py: Python<'py>,
        rows: usize,
        numbers: Vec<Vec<Array>>,
        keys: Vec<(Vec<Array>, Py<Lookup>)>,
        weights: Option<PyReadonlyArray1<f64>>,
        each_row: bool,
    ) -> PyResult<Object<'py>> {
        guard(|| {
            let inputs = borrow(rows, &numbers, &keys)?;
            let weights = weights.as_ref().map(|weights| weights.as_slice()).transpose()?;
            let work = rows.saturating_mul(self.0.cost());
            let found = run(py, 0, work, |run| self.0.sum(run, &inputs, weights, each_row))?;
            let shape = self.0.shape();
            let kept = found.terms.len().checked_div(shape[0] * shape[1]).unwrap_or(0);
            let terms = shaped(py, found.terms, &[kept, shape[0], shape[1]])?;
            SUMS.of(py, (shaped(py, found.sums, &shape)?, terms, named_counts(py, found.counts)?))
        })
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("REFUSED", engine::REFUSED)?;
    COUNTS.register(module)?;
    FAULT.register(module)?;
    SUMS.register(module)?;
    module.add_class::<Lookup>()?;
    module.add_class::<Program>()?;
    module.add_class::<ScoringModel>()?;
    module.add_class::<Predictor>()?;
    module.add_class::<Averager>()?;
    module.add_class::<row::RowScorer>()
}
