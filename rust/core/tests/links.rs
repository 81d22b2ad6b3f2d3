//! Every registered link is what the documentation of `Link` says that the mode finders assume.

use fearless_simd::{Simd, dispatch};
use mixedord_core::lanes::{level, splat};
use mixedord_core::link::{AnyLink, Link, OPEN, Span};
use mixedord_core::with_link;

/// The log probability of an interval, then its derivatives z, w, zz, zw, ww, zzz and zzw.
fn interval(any: AnyLink, z: f64, w: f64, side: f64) -> [f64; 8] {
    #[inline(always)]
    fn of<S: Simd, L: Link>(simd: S, link: L, z: f64, w: f64, side: f64) -> [f64; 8] {
        let span = Span::new::<L>(splat(simd, side), splat(simd, w));
        let p = link.interval(splat(simd, z), &span);
        [p.ln(), p.z, p.w, p.zz, p.zw, p.ww, p.zzz, p.zzw].map(|x| x[0])
    }
    dispatch!(level(), simd => with_link!(any, link => of(simd, link, z, w, side)))
}

/// F, 1 - F, f and f' / f.
fn at(any: AnyLink, z: f64) -> [f64; 4] {
    dispatch!(level(), simd => with_link!(any, link => {
        let (below, above) = link.tails(splat(simd, z));
        let (density, ratio) = link.density(splat(simd, z));
        [below[0], above[0], density[0], ratio[0]]
    }))
}

/// From `-reach` to `reach`.
fn grid(reach: f64) -> impl Iterator<Item = f64> {
    (-200..=200).map(move |i| reach * f64::from(i) / 200.0)
}

fn intervals(reach: f64) -> impl Iterator<Item = (f64, f64, f64)> {
    // No difference straddles the point where the normal changes to its series for narrow widths.
    let spans = [0.047, 1.0, 6.0, OPEN].into_iter().flat_map(|w| [(w, 1.0), (w, -1.0)]);
    spans.flat_map(move |(w, side)| grid(reach).map(move |z| (z, w, side)))
}

const STEP: f64 = 1e-6;

fn agrees(analytic: f64, up: f64, down: f64) -> bool {
    (analytic - (up - down) / (2.0 * STEP)).abs() < 1e-6 * (1.0 + analytic.abs())
}

#[test]
fn the_density_is_log_concave() {
    for &(name, link) in AnyLink::ALL {
        let ratios: Vec<f64> = grid(30.0).map(|z| at(link, z)[3]).collect();
        assert!(ratios.is_sorted_by(|left, right| left + 1e-14 >= *right), "{name}");
        for (z, w, side) in intervals(30.0) {
            let second = interval(link, z, w, side)[3];
            assert!(second <= 1e-12, "{name} is convex at {z}, width {w}, side {side}");
        }
    }
}

#[test]
fn the_tails_and_the_density_are_of_one_standard_distribution() {
    for &(name, link) in AnyLink::ALL {
        assert!(at(link, -1.0)[0] < 0.5 && 0.5 < at(link, 1.0)[0], "{name} is off centre");
        assert!(at(link, -40.0)[0] < 1e-12 && at(link, 40.0)[1] < 1e-12, "{name} is too wide");
        for z in grid(4.0) {
            let [below, above, density, ratio] = at(link, z);
            let [up, down] = [at(link, z + STEP), at(link, z - STEP)];
            assert!((below + above - 1.0).abs() < 1e-15 && density > 0.0, "{name} at {z}");
            assert!(agrees(density, up[0], down[0]), "{name}'s density at {z}");
            assert!(agrees(ratio, up[2].ln(), down[2].ln()), "{name}'s f' / f at {z}");
        }
    }
}

#[test]
fn an_interval_agrees_with_the_tails_and_with_its_own_differences() {
    // Each derivative, the entry that it is the slope of, and whether that is in the width.
    let derivatives = [(1, 0, 0), (2, 0, 1), (3, 1, 0), (4, 1, 1), (5, 2, 1), (6, 3, 0), (7, 3, 1)];
    for &(name, link) in AnyLink::ALL {
        for (z, w, side) in intervals(3.0) {
            let what = format!("{name} at {z}, width {w}, side {side}");
            let found = interval(link, z, w, side);
            let inside = (at(link, z + side * w.min(100.0))[0] - at(link, z)[0]).abs();
            assert!((found[0].exp() - inside).abs() < 1e-14, "{what}");
            let moved = [[STEP, 0.0], [0.0, STEP]].map(|[dz, dw]| {
                [interval(link, z + dz, w + dw, side), interval(link, z - dz, w - dw, side)]
            });
            for (entry, of, along) in derivatives {
                let [up, down] = moved[along];
                assert!(agrees(found[entry], up[of], down[of]), "entry {entry} of {what}");
            }
        }
    }
}

#[test]
fn an_interval_stays_finite_where_its_probability_underflows() {
    for &(name, link) in AnyLink::ALL {
        for (z, w, side) in intervals(2000.0) {
            let found = interval(link, z, w, side);
            assert!(found.iter().all(|x| x.is_finite()), "{name} at {z}, {w}, {side}: {found:?}");
        }
    }
}
