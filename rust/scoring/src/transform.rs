//! Functions of a row's statistics, which take their place: a mean score, and logarithms.

use crate::buffer::Buffer;
use crate::statistic::Tables;

/// For each statistic, the line of each derivative and the linear predictor that it is taken in.
pub(crate) type DerivativeLines = Vec<Vec<(usize, usize)>>;

/// Lines of a buffer with their weights. The sum is left in the first line.
type WeightedSum = Vec<(usize, f64)>;

/// The sum of each outcome's score times its probability.
pub(crate) struct MeanScore {
    /// The score nearest to zero. The others are measured from it, so that large ones lose no
    /// digits.
    origin: f64,
    value: WeightedSum,
    derivatives: Vec<WeightedSum>,
}

impl MeanScore {
    /// `lines` describes the probabilities' derivatives, and is changed to describe the mean's.
    pub fn new(scores: &[f64], predictors: usize, lines: &mut DerivativeLines) -> Self {
        let nearest = scores.iter().copied().min_by(|a, b| a.abs().total_cmp(&b.abs()));
        let origin = nearest.unwrap_or(0.0);
        let value: WeightedSum = scores.iter().map(|score| score - origin).enumerate().collect();
        let mut derivatives = vec![WeightedSum::new(); predictors];
        for (own, &(_, weight)) in lines.iter().zip(&value) {
            for &(line, predictor) in own {
                derivatives[predictor].push((line, weight));
            }
        }
        let firsts = derivatives.iter().enumerate();
        let firsts = firsts.filter_map(|(predictor, sum)| Some((sum.first()?.0, predictor)));
        *lines = vec![firsts.collect()];
        Self { origin, value, derivatives }
    }

    pub fn apply(&self, tables: &mut Tables, rows: usize) {
        add_up(&self.value, self.origin, &mut tables.values, rows);
        if tables.has_derivatives {
            for sum in &self.derivatives {
                add_up(sum, 0.0, &mut tables.derivatives, rows);
            }
        }
    }
}

fn add_up(sum: &[(usize, f64)], constant: f64, buffer: &mut Buffer, rows: usize) {
    let Some((&(first, weight), others)) = sum.split_first() else { return };
    buffer.line_mut(first)[..rows].iter_mut().for_each(|x| *x = *x * weight + constant);
    for &(line, weight) in others {
        let [to, from] = buffer.lines_mut([first, line]);
        to[..rows].iter_mut().zip(&*from).for_each(|(to, x)| *to += x * weight);
    }
}

/// Replace each statistic by its logarithm. One that is not positive has NaN, and so have its
/// derivatives.
pub(crate) fn take_logarithms(lines: &DerivativeLines, tables: &mut Tables, rows: usize) {
    for (statistic, own) in lines.iter().enumerate() {
        let values = &mut tables.values.line_mut(statistic)[..rows];
        values.iter_mut().for_each(|x| *x = if *x > 0.0 { *x } else { f64::NAN });
        if tables.has_derivatives {
            for &(line, _) in own {
                let derivatives = tables.derivatives.line_mut(line).iter_mut();
                derivatives.zip(&*values).for_each(|(derivative, x)| *derivative /= x);
            }
        }
        values.iter_mut().for_each(|x| *x = x.ln());
    }
}
