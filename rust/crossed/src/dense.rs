//! The dense kernels, on blocks stored by column. Halving leaves most of their work to products.

use fearless_simd::dispatch;
use mixedord_core::lanes::level;
use ndarray::{ArrayView2, ArrayViewMut2, Axis, ShapeBuilder, linalg::general_mat_mul, s};

/// Up to this many columns, plain loops beat halving.
const LEAST_TO_HALVE: usize = 12;
/// The rows of a wide panel that are worth a task.
const BAND_ROWS: usize = 128;

/// A block, stored by column.
pub type View<'a> = ArrayView2<'a, f64>;
/// One that is written to.
pub type ViewMut<'a> = ArrayViewMut2<'a, f64>;

/// The first `rows * columns` values as a block.
pub fn view(values: &[f64], rows: usize, columns: usize) -> View<'_> {
    View::from_shape((rows, columns).f(), values).expect("a panel holds its values")
}

/// The same, to write to.
pub fn view_mut(values: &mut [f64], rows: usize, columns: usize) -> ViewMut<'_> {
    ViewMut::from_shape((rows, columns).f(), values).expect("a panel holds its values")
}

/// `out -= a b`.
pub fn subtract_product(mut out: ViewMut, a: View, b: View) {
    general_mat_mul(-1.0, &a, &b, 1.0, &mut out);
}

/// Replace a lower triangle by its Cholesky factor, which has a NaN if there is none.
pub fn cholesky(mut square: ViewMut) {
    let half = square.nrows() / 2;
    if half == 0 {
        return square.mapv_inplace(f64::sqrt);
    }
    let (left, right) = square.split_at(Axis(1), half);
    let (mut first, mut below) = left.split_at(Axis(0), half);
    let mut second = right.split_at(Axis(0), half).1;
    cholesky(first.view_mut());
    divide_transposed(below.view_mut(), first.view());
    subtract_product(second.view_mut(), below.view(), below.t());
    cholesky(second);
}

/// `x = x L^-T`.
pub fn divide_transposed(mut x: ViewMut, lower: View) {
    let half = (x.ncols() / 2).next_multiple_of(4);
    if x.ncols() > LEAST_TO_HALVE {
        let (mut left, mut right) = x.split_at(Axis(1), half);
        divide_transposed(left.view_mut(), lower.slice(s![..half, ..half]));
        subtract_product(right.view_mut(), left.view(), lower.slice(s![half.., ..half]).t());
        return divide_transposed(right, lower.slice(s![half.., half..]));
    }
    let mut columns: Vec<&mut [f64]> =
        x.axis_iter_mut(Axis(1)).map(|x| x.into_slice().expect("columns are contiguous")).collect();
    dispatch!(level(), _simd => {
        for j in 0..columns.len() {
            let (before, column) = columns.split_at_mut(j);
            for (k, other) in before.iter().enumerate() {
                let by = lower[(j, k)];
                column[0].iter_mut().zip(other.iter()).for_each(|(x, other)| *x -= by * other);
            }
            let by = lower[(j, j)].recip();
            column[0].iter_mut().for_each(|x| *x *= by);
        }
    })
}

/// `x = x L^-1`.
pub fn divide(x: ViewMut, lower: View) {
    // Read backwards, the transpose of a lower triangle is a lower triangle.
    divide_transposed(x.slice_move(s![.., ..;-1]), lower.t().slice(s![..;-1, ..;-1]));
}

/// `x` in pieces that are each worth a task.
pub fn bands<'a>(x: &'a mut ViewMut) -> Vec<ViewMut<'a>> {
    x.axis_chunks_iter_mut(Axis(0), BAND_ROWS).collect()
}

/// Whether ascending places have no gaps.
pub fn unbroken(places: &[u32]) -> bool {
    (places[places.len() - 1] - places[0]) as usize + 1 == places.len()
}
