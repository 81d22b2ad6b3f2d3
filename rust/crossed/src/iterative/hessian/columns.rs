//! The chain rule from a block's linear predictors to the parameters.

use crate::iterative::eight::Eight;
use crate::iterative::rows::{Block, Point};
use mixedord_core::cumulative_link::{POSITION, PREDICTORS};
use mixedord_core::design::Parts;
use mixedord_core::lanes::LANES;
use mixedord_core::likelihood::pair;
use mixedord_core::products::BLOCK;

/// The derivatives of a block's linear predictors in the parameters, with v held still.
pub struct Columns {
    /// The model's own, with each row padded to whole eights.
    parts: Parts,
    ones: Vec<Vec<f64>>,
    /// Row by row.
    values: Vec<f64>,
    /// For each eight parameters and each linear predictor, one in the lanes that move it.
    masks: Vec<[Eight; PREDICTORS]>,
}

impl Columns {
    pub fn new(point: Point) -> Self {
        let size = point.kernel_params.len();
        let parts = Parts { size: size.next_multiple_of(LANES), ..point.model.rows.parts.clone() };
        let mut predictors = vec![POSITION; size];
        for part in &parts.parts {
            predictors[part.at..][..part.design.size()].fill(part.predictor);
        }
        let mut masks = vec![[Eight::default(); PREDICTORS]; size.div_ceil(LANES)];
        for (j, &predictor) in predictors.iter().enumerate() {
            masks[j / LANES][predictor].0[j % LANES] = 1.0;
        }
        Self { parts, ones: vec![vec![1.0; BLOCK]; PREDICTORS], values: Vec::new(), masks }
    }

    /// An entry of L moves the position by its column of z times its dimension of v.
    #[inline(always)]
    pub fn fill(&mut self, point: Point, block: &Block, v: &[f64]) {
        let model = point.model;
        self.values.clear();
        self.parts.push_scores(block.rows.clone(), &self.ones, &mut self.values);
        for (j, &(c, d)) in (model.rows.parts.size..).zip(&model.cholesky_entries) {
            let places = model.ties.places(d, &block.rows, 0);
            for (i, z) in block.z(c).iter().enumerate() {
                self.values[i * self.parts.size + j] = z * v[places.at(i)];
            }
        }
    }

    /// For row `i`: the derivatives in eight parameters of something whose derivatives in the
    /// linear predictors are `slopes`.
    #[inline(always)]
    pub fn chain(&self, chunk: usize, i: usize, slopes: [&[f64]; PREDICTORS]) -> Eight {
        let masks = &self.masks[chunk];
        let values = &self.values[i * self.parts.size + chunk * LANES..][..LANES];
        let values = Eight(values.try_into().unwrap_or_default());
        values * (masks[0] * slopes[0][i] + masks[1] * slopes[1][i] + masks[2] * slopes[2][i])
    }
}

/// Of second derivatives, those that are once in the position.
#[inline(always)]
pub fn with_position(second: &[impl AsRef<[f64]>]) -> [&[f64]; PREDICTORS] {
    std::array::from_fn(|c| second[pair(c, POSITION)].as_ref())
}
