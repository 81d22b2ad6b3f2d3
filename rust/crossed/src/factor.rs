//! The Cholesky factor L of a sparse matrix, panel by panel, and solving with it.
//!
//! It is the C of equation 13 of docs/methods.md.

use crate::dense::{
    bands, cholesky, divide_transposed, subtract_product, unbroken, view, view_mut,
};
use crate::pattern::{Panel, PanelLink, Pattern, TASK, carve};

use fearless_simd::dispatch;
use mixedord_core::Result;
use mixedord_core::lanes::{dot, level};
use mixedord_core::run::Run;
use ndarray::{Axis, s};
use std::ops::Range;

/// `run`, but on this thread alone for work too small to share.
pub fn sized(run: Run, cost: usize) -> Run {
    Run { pool: run.pool.filter(|_| cost > 2 * TASK), ..run }
}

/// A sparse Cholesky factor, with `pattern.entries` values.
pub struct Factor<'a> {
    pub pattern: &'a Pattern,
    pub values: Vec<f64>,
    /// The sum of the logarithms of the diagonal; not finite if the matrix has no factor.
    pub ln_det: f64,
}

impl<'a> Factor<'a> {
    /// Factor the matrix whose lower triangle is in `values`.
    pub fn new(pattern: &'a Pattern, mut values: Vec<f64>, run: Run) -> Result<Self> {
        let mut ln_det = 0.0;
        for wave in &pattern.waves {
            let run = sized(run, wave.cost);
            let tasks = carve(&mut values, 0, &wave.tasks, |task| pattern.span(task));
            let parts = run.map(tasks, |(task, start, own)| {
                let each = pattern.panels[task.clone()].iter();
                each.map(|panel| finish(panel, &mut own[panel.at - start..], run))
                    .sum::<Result<f64>>()
            })?;
            ln_det += parts.iter().sum::<f64>();
            let end = pattern.span(&wave.tasks[wave.tasks.len() - 1]).end;
            let (done, rest) = values.split_at_mut(end);
            let link = |at: usize| &pattern.links[pattern.incoming[at] as usize];
            let targets = |task: &Range<usize>| {
                pattern.span(
                    &(link(task.start).target as usize..link(task.end - 1).target as usize + 1),
                )
            };
            run.map(carve(rest, end, &wave.updates, targets), |(task, start, own)| {
                let mut scratch = Vec::new();
                for link in task.clone().map(link) {
                    run.check()?;
                    let at = pattern.panels[link.target as usize].at - start;
                    update(pattern, link, done, &mut own[at..], &mut scratch);
                }
                Ok(())
            })?;
        }
        Ok(Self { pattern, values, ln_det })
    }

    /// `x = L^-1 x`.
    pub fn forward(&self, x: &mut [f64]) {
        let mut moved = Vec::new();
        dispatch!(level(), _simd => {
            for panel in &self.pattern.panels {
                let own = &mut x[panel.first..][..panel.width];
                moved.clear();
                moved.extend_from_slice(own);
                moved.resize(panel.height, 0.0);
                for (j, column) in self.values[panel.values()].chunks(panel.height).enumerate() {
                    let by = moved[j] / column[j];
                    own[j] = by;
                    moved[j..].iter_mut().zip(&column[j..]).for_each(|(x, l)| *x -= by * l);
                }
                for (&row, moved) in self.pattern.below(panel).iter().zip(&moved[panel.width..]) {
                    x[row as usize] += moved;
                }
            }
        })
    }

    /// `x = (L L')^-1 x`.
    pub fn solve(&self, x: &mut [f64]) {
        self.forward(x);
        let mut known = Vec::new();
        dispatch!(level(), simd => {
            for panel in self.pattern.panels.iter().rev() {
                known.resize(panel.width, 0.0);
                known.extend(self.pattern.below(panel).iter().map(|&row| x[row as usize]));
                for j in (0..panel.width).rev() {
                    let column = &self.values[panel.at + j * panel.height..][..panel.height];
                    let rest = dot(simd, &column[j + 1..], &known[j + 1..]);
                    known[j] = (x[panel.first + j] - rest) / column[j];
                    x[panel.first + j] = known[j];
                }
            }
        })
    }
}

/// Factor a panel that has had all its updates, and give its part of `ln_det`.
fn finish(panel: &Panel, values: &mut [f64], run: Run) -> Result<f64> {
    run.check()?;
    let Panel { width, height, .. } = *panel;
    let values = &mut values[..width * height];
    if panel.is_narrow() {
        for j in 0..width {
            let (before, column) = values[..(j + 1) * height].split_at_mut(j * height);
            for other in before.chunks(height) {
                column[j..].iter_mut().zip(&other[j..]).for_each(|(x, l)| *x -= l * other[j]);
            }
            let by = column[j].sqrt().recip();
            column[j..].iter_mut().for_each(|x| *x *= by);
        }
    } else {
        let (mut square, mut below) = view_mut(values, height, width).split_at(Axis(0), width);
        cholesky(square.view_mut());
        run.map(bands(&mut below), |band| {
            divide_transposed(band, square.view());
            Ok(())
        })?;
    }
    Ok((0..width).map(|j| values[j * height + j].ln()).sum())
}

/// Take from a target what one finished panel owes it.
fn update(
    pattern: &Pattern,
    link: &PanelLink,
    done: &[f64],
    out: &mut [f64],
    scratch: &mut Vec<f64>,
) {
    let [source, target] = [link.source, link.target].map(|at| &pattern.panels[at as usize]);
    let from = source.width + link.from as usize;
    let count = link.count as usize;
    let (places, base) = pattern.places(link);
    let values = &done[source.values()];
    let start = |j: usize| (places[j] as usize - base) * target.height;
    if source.is_narrow() {
        for column in values.chunks(source.height).map(|column| &column[from..]) {
            for j in 0..count {
                let out = &mut out[start(j)..];
                let by = column[j];
                for (&place, l) in places[j..].iter().zip(&column[j..]) {
                    out[place as usize - base] -= by * l;
                }
            }
        }
        return;
    }
    let whole = view(values, source.height, source.width);
    let rows = whole.slice(s![from.., ..]);
    let columns = whole.slice(s![from..from + count, ..]);
    if unbroken(places) {
        let out = view_mut(out, target.height, target.width);
        let corner = places[0] as usize - base;
        let out = out.slice_move(s![corner..corner + places.len(), corner..corner + count]);
        return subtract_product(out, rows, columns.t());
    }
    scratch.clear();
    scratch.resize(places.len() * count, 0.0);
    subtract_product(view_mut(scratch, places.len(), count), rows, columns.t());
    for (j, owed) in scratch.chunks(places.len()).enumerate() {
        let out = &mut out[start(j)..];
        places[j..].iter().zip(&owed[j..]).for_each(|(&at, x)| out[at as usize - base] += x);
    }
}
