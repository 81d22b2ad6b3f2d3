//! The entries of a matrix's inverse Z where its factor has entries (Takahashi and others 1973).
//!
//! From the last panel back, with a panel's square A and its rows B, and U = B A^-1:
//!
//! ```text
//! Z[below, own] = -Z[below, below] U        Z[own, own] = (A A')^-1 - U' Z[below, own]
//! ```
//!
//! They give the leverages in equation 21 of docs/methods.md.

use crate::dense::{
    View, bands, divide, divide_transposed, subtract_product, unbroken, view, view_mut,
};
use crate::factor::{Factor, sized};
use crate::pattern::{Panel, PanelLink, Pattern, carve};

use mixedord_core::Result;
use mixedord_core::run::Run;
use ndarray::{Axis, s};
use std::ops::Range;

/// The inverse, laid out as the factor is, with both triangles of each panel's square.
pub fn selected(factor: &Factor, run: Run) -> Result<Vec<f64>> {
    let pattern = factor.pattern;
    let mut inverse = vec![0.0; pattern.entries];
    for wave in pattern.waves.iter().rev() {
        let end = pattern.span(&wave.tasks[wave.tasks.len() - 1]).end;
        let (open, values) = inverse.split_at_mut(end);
        let known = Known { pattern, values, start: end };
        let tasks = carve(open, 0, &wave.tasks, |task| pattern.span(task));
        sized(run, wave.cost).map(tasks, |(task, start, own)| {
            let mut u = Vec::new();
            for panel in &pattern.panels[task.clone()] {
                run.check()?;
                let out = &mut own[panel.at - start..][..panel.values().len()];
                let factor = &factor.values[panel.values()];
                match panel.is_narrow() {
                    true => known.narrow(panel, factor, out, &mut u),
                    false => known.wide(panel, factor, out, &mut u, run)?,
                }
            }
            Ok(())
        })?;
    }
    Ok(inverse)
}

/// The inverse's values from `start` on.
struct Known<'a> {
    pattern: &'a Pattern,
    values: &'a [f64],
    start: usize,
}

impl Known<'_> {
    fn target(&self, link: &PanelLink) -> (&Panel, &[f64]) {
        let target = &self.pattern.panels[link.target as usize];
        (target, &self.values[target.at - self.start..][..target.values().len()])
    }

    /// One column at a time, the panel's later columns counting among those below it.
    fn narrow(&self, panel: &Panel, factor: &[f64], out: &mut [f64], u: &mut Vec<f64>) {
        let Panel { width, height, .. } = *panel;
        for (j, column) in factor.chunks(height).enumerate().rev() {
            let by = column[j].recip();
            u.clear();
            u.extend(column.iter().map(|l| l * by));
            let (own, later) = out[j * height..].split_at_mut(height);
            for link in &self.pattern.links[panel.links.clone()] {
                let (target, z) = self.target(link);
                let (places, base) = self.pattern.places(link);
                let from = width + link.from as usize;
                for k in 0..link.count as usize {
                    let z = &z[(places[k] as usize - base) * target.height..];
                    let places = &places[k..];
                    let entry = |i: usize| z[places[i] as usize - base];
                    subtract_symmetric(places.len(), entry, &u[from + k..], &mut own[from + k..]);
                }
            }
            for (k, z) in (j + 1..).zip(later.chunks(height)) {
                subtract_symmetric(height - k, |i| z[k + i], &u[k..], &mut own[k..]);
            }
            own[j] = by * by - (j + 1..height).map(|i| u[i] * own[i]).sum::<f64>();
            (j + 1..).zip(later.chunks_mut(height)).for_each(|(k, z)| z[j] = own[k]);
        }
    }

    fn wide(
        &self,
        panel: &Panel,
        factor: &[f64],
        out: &mut [f64],
        u: &mut Vec<f64>,
        run: Run,
    ) -> Result<()> {
        let width = panel.width;
        let height = panel.height;
        let run = sized(run, panel.whole_cost());
        let square = view(factor, height, width).split_at(Axis(0), width).0;
        u.clear();
        factor.chunks(height).for_each(|column| u.extend_from_slice(&column[width..]));
        let mut u = view_mut(u, panel.depth(), width);
        run.map(bands(&mut u), |band| {
            divide(band, square);
            Ok(())
        })?;
        let u = u.view();
        let links = &self.pattern.links[panel.links.clone()];
        let whole = view_mut(out, height, width);
        let (mut own, mut below) = whole.split_at(Axis(0), width);
        let mut tasks = Vec::new();
        let mut rest = below.view_mut();
        for (at, link) in links.iter().enumerate() {
            let band;
            (band, rest) = rest.split_at(Axis(0), link.count as usize);
            tasks.push((at, band));
        }
        run.map(tasks, |(at, mut band)| {
            run.check()?;
            let from = links[at].from as usize;
            let count = band.nrows();
            let mut scratch = Vec::new();
            for earlier in &links[..at] {
                let z = self.block(earlier, from..from + count, &mut scratch);
                let own = earlier.from as usize..(earlier.from + earlier.count) as usize;
                subtract_product(band.view_mut(), z, u.slice(s![own, ..]));
            }
            let z = self.block(&links[at], from..u.nrows(), &mut scratch);
            subtract_product(band, z.t(), u.slice(s![from.., ..]));
            Ok(())
        })?;
        (0..width).for_each(|j| own[(j, j)] = 1.0);
        divide_transposed(own.view_mut(), square);
        divide(own.view_mut(), square);
        subtract_product(own, u.t(), below.view());
        Ok(())
    }

    /// Z at some of the rows below a link's source, and at the link's columns.
    fn block<'a>(
        &'a self,
        link: &PanelLink,
        rows: Range<usize>,
        scratch: &'a mut Vec<f64>,
    ) -> View<'a> {
        let (target, z) = self.target(link);
        let (places, base) = self.pattern.places(link);
        let columns = &places[..link.count as usize];
        let rows = &places[rows.start - link.from as usize..][..rows.len()];
        if unbroken(rows) && unbroken(columns) {
            let top = rows[0] as usize - base;
            let left = columns[0] as usize - base;
            let whole = view(z, target.height, target.width);
            return whole.slice_move(s![top..top + rows.len(), left..left + columns.len()]);
        }
        scratch.clear();
        for &column in columns {
            let z = &z[(column as usize - base) * target.height..];
            scratch.extend(rows.iter().map(|&row| z[row as usize - base]));
        }
        view(scratch, rows.len(), columns.len())
    }
}

/// `out -= S u`, where S is symmetric and zero but for its first row and column, which has `count`
/// entries.
#[inline(always)]
fn subtract_symmetric(count: usize, entry: impl Fn(usize) -> f64, u: &[f64], out: &mut [f64]) {
    let u = &u[..count];
    let out = &mut out[..count];
    let by = u[0];
    let mut sum = entry(0) * u[0];
    for i in 1..count {
        let z = entry(i);
        out[i] -= z * by;
        sum += z * u[i];
    }
    out[0] -= sum;
}
