//! The row models and the likelihoods built on them.

use crate::columns::{Array, Design, Owned, Tree, share, share_one, slice};
use crate::records::{Object, Record, shaped};
use crate::runner::{guard, raise, run};
use mixedord_core::independent::Independent;
use mixedord_core::likelihood::{self, Query, Want};
use mixedord_core::link::AnyLink;
use mixedord_core::nested::{self, Placement, RandomEffects, Rows};
use mixedord_core::quadrature::Cubature;
use mixedord_core::{Error, cumulative_link, multinomial, require};
use numpy::{IntoPyArray, PyReadonlyArray2, PyReadwriteArray1};
use pyo3::prelude::*;
use std::sync::Arc;

static SUMS: Record = Record::new("LikelihoodSums", "value gradient hessian scores");
static POSTERIORS: Record = Record::new("GroupPosteriors", "centres covariances");

/// The points of a product rule, or each level's own nodes and the logs of their weights.
#[derive(FromPyObject)]
enum Rules<'py> {
    Product(usize),
    ByLevel(Vec<(PyReadonlyArray2<'py, f64>, Array<'py, f64>)>),
}

fn cubature((nodes, ln_weights): &(PyReadonlyArray2<f64>, Array<f64>)) -> Cubature {
    let nodes = nodes.as_array().iter().copied().collect();
    Cubature { nodes, ln_weights: ln_weights.as_array().to_vec() }
}

/// The model of one row, from which the likelihoods are built.
#[pyclass(frozen, subclass)]
pub struct RowModel(Rows);

#[pymethods]
impl RowModel {
    /// The rows as independent, using one block of them in `thinning`.
    fn independent(&self, thinning: usize) -> Likelihood {
        Likelihood(match self.0.clone() {
            Rows::CumulativeLink(model) => Arc::new(Independent { model, thinning }),
            Rows::Multinomial(model) => Arc::new(Independent { model, thinning }),
        })
    }

    /// The rows with nested random effects. They and `z` are already in the order of `tree`.
    #[allow(clippy::too_many_arguments)]
    fn nested(
        &self,
        tree: &Tree,
        z: &Design,
        dims: Vec<usize>,
        cholesky_entries: Vec<(usize, usize)>,
        weights: Vec<Option<Array<f64>>>,
        method: &str,
        rules: Rules,
    ) -> PyResult<Likelihood> {
        guard(|| {
            let copy = |level: &Option<Array<f64>>| level.as_ref().map(|x| x.as_array().to_vec());
            let weights = weights.iter().map(copy).collect();
            let tree = tree.0.clone();
            let effects = RandomEffects { tree, z: z.0.clone(), dims, cholesky_entries, weights };
            let placement = Placement::named(method).map_err(raise)?;
            let rules = match rules {
                Rules::Product(points) => nested::Rules::Product(points),
                Rules::ByLevel(given) => {
                    nested::Rules::ByLevel(given.iter().map(cubature).collect())
                }
            };
            Ok(Likelihood(self.0.clone().nested(effects, placement, rules).map_err(raise)?))
        })
    }
}

/// The row model of ordered, interval, censored and point data.
#[pyclass(frozen, extends = RowModel)]
pub struct CumulativeLink(pub Arc<cumulative_link::CumulativeLink>);

#[pymethods]
impl CumulativeLink {
    #[new]
    fn new<'py>(
        py: Python<'py>,
        link: &str,
        designs: Vec<(usize, PyRef<Design>)>,
        offsets: [Option<Array<'py, f64>>; 3],
        sides: Array<'py, i8>,
        weights: Option<Array<'py, f64>>,
        tree: Option<&Tree>,
    ) -> PyResult<PyClassInitializer<Self>> {
        guard(|| {
            let [position, width, scale] = offsets.map(|offset| share_one(py, offset, tree));
            let rows = cumulative_link::CumulativeLink::new(
                AnyLink::named(link).map_err(raise)?,
                designs.iter().map(|(predictor, design)| (*predictor, design.0.clone())).collect(),
                [position?, width?, scale?],
                share(py, &[sides], tree, 1)?.remove(0),
                share_one(py, weights, tree)?,
            );
            let rows = Arc::new(rows.map_err(raise)?);
            let base = RowModel(Rows::CumulativeLink(rows.clone()));
            Ok(PyClassInitializer::from(base).add_subclass(Self(rows)))
        })
    }
}

/// The row model of unordered outcomes. Each but the base has an effect for each column of `z`.
#[pyclass(frozen, extends = RowModel)]
pub struct Multinomial;

#[pymethods]
impl Multinomial {
    #[new]
    #[allow(clippy::too_many_arguments)]
    fn new<'py>(
        py: Python<'py>,
        link: &str,
        sigma: f64,
        points: Option<usize>,
        design: &Design,
        chosen: Array<'py, u32>,
        outcomes: usize,
        offsets: Vec<Array<'py, f64>>,
        weights: Option<Array<'py, f64>>,
        tree: Option<&Tree>,
    ) -> PyResult<PyClassInitializer<Self>> {
        guard(|| {
            let rows = multinomial::Multinomial::new(
                multinomial::Errors::named(link, outcomes, sigma, points).map_err(raise)?,
                design.0.clone(),
                share(py, &[chosen], tree, 1)?.remove(0),
                outcomes,
                share(py, &offsets, tree, 1)?,
                share_one(py, weights, tree)?,
            );
            let base = RowModel(Rows::Multinomial(Arc::new(rows.map_err(raise)?)));
            Ok(PyClassInitializer::from(base).add_subclass(Self))
        })
    }
}

/// A log likelihood. Its caller keeps the state, an opaque buffer from which each search starts.
#[pyclass(frozen)]
pub struct Likelihood(pub Arc<dyn likelihood::Likelihood>);

impl Likelihood {
    fn readable<'a>(&self, state: &'a Array<f64>) -> PyResult<&'a [f64]> {
        let state = slice(state)?;
        require(state.len() == self.0.state_size(), "The state has the wrong length.")
            .map_err(raise)?;
        Ok(state)
    }
}

fn writable<'a>(state: &'a mut PyReadwriteArray1<f64>) -> PyResult<&'a mut [f64]> {
    state.as_slice_mut().map_err(|_| raise(Error::Invalid("The state must be contiguous.".into())))
}

#[pymethods]
impl Likelihood {
    #[getter]
    fn size(&self) -> usize {
        self.0.size()
    }

    #[getter]
    fn units(&self) -> usize {
        self.0.units()
    }

    #[getter]
    fn work(&self) -> usize {
        self.0.work()
    }

    #[getter]
    fn state_size(&self) -> usize {
        self.0.state_size()
    }

    /// The value and `order` derivatives, with the scores of the units in the range `scores`.
    #[allow(clippy::too_many_arguments)]
    #[pyo3(signature = (
        kernel_params, order, state, threads, multipliers=None, scores=None, frozen=false
    ))]
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        kernel_params: Array<f64>,
        order: u8,
        mut state: PyReadwriteArray1<f64>,
        threads: usize,
        multipliers: Option<Array<f64>>,
        scores: Option<(usize, usize)>,
        frozen: bool,
    ) -> PyResult<Object<'py>> {
        guard(|| {
            let query = Query {
                kernel_params: slice(&kernel_params)?,
                want: [Want::Value, Want::Gradient, Want::Hessian][usize::from(order.min(2))],
                multipliers: multipliers.as_ref().map(slice).transpose()?,
                scores: scores.map(|(start, end)| start..end),
                frozen,
            };
            let state = writable(&mut state)?;
            let sums = run(py, threads, self.0.work(), |run| self.0.evaluate(&query, state, run))?;
            let size = self.0.size();
            let side = if query.want == Want::Hessian { size } else { 0 };
            let scored = sums.scores.len() / size.max(1);
            let gradient = sums.gradient.into_pyarray(py);
            let hessian = shaped(py, sums.hessian.finish(), &[side, side])?;
            let scores = shaped(py, sums.scores, &[scored, size])?;
            SUMS.of(py, (sums.value, gradient, hessian, scores))
        })
    }

    /// Each level's posteriors, where the last `evaluate` or `modes` left them in the state.
    fn posteriors<'py>(&self, py: Python<'py>, state: Array<f64>) -> PyResult<Vec<Object<'py>>> {
        guard(|| {
            let mut levels = Vec::new();
            for level in self.0.posteriors(self.readable(&state)?) {
                let dims = level.dims;
                let groups = level.centres.len() / dims;
                let centres = shaped(py, level.centres, &[groups, dims])?;
                let covariances = shaped(py, level.covariances, &[groups, dims, dims])?;
                levels.push(POSTERIORS.of(py, (centres, covariances))?);
            }
            Ok(levels)
        })
    }

    /// Each nested level's rows of a factor of the joint posterior covariance.
    fn path_factors<'py>(&self, py: Python<'py>, state: Array<f64>) -> PyResult<Vec<Object<'py>>> {
        guard(|| {
            let levels = self.0.path_factors(self.readable(&state)?);
            levels.into_iter().map(|level| shaped(py, level.values, &level.shape)).collect()
        })
    }

    /// The `values` and `gains` of the core's `ProbeTerms`.
    fn probe_terms<'py>(
        &self,
        py: Python<'py>,
        state: Array<f64>,
    ) -> PyResult<(Owned<'py, f64>, Owned<'py, f64>)> {
        guard(|| {
            let terms = self.0.probe_terms(self.readable(&state)?);
            Ok((terms.values.into_pyarray(py), terms.gains.into_pyarray(py)))
        })
    }

    /// Put the state at the posterior modes.
    #[pyo3(signature = (kernel_params, state, threads, rough=false))]
    fn modes(
        &self,
        py: Python,
        kernel_params: Array<f64>,
        mut state: PyReadwriteArray1<f64>,
        threads: usize,
        rough: bool,
    ) -> PyResult<()> {
        guard(|| {
            let kernel_params = slice(&kernel_params)?;
            let state = writable(&mut state)?;
            run(py, threads, self.0.work() / 2, |run| {
                self.0.modes(kernel_params, rough, state, run)
            })
        })
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<RowModel>()?;
    module.add_class::<CumulativeLink>()?;
    module.add_class::<Multinomial>()?;
    SUMS.register(module)?;
    POSTERIORS.register(module)?;
    module.add_class::<Likelihood>()
}
