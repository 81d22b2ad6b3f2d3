//! The vector kernels, on every instruction set that this machine runs, against scalar code.

use fearless_simd::dispatch;
use mixedord_core::lanes::{self, LANES, Product, levels, load, splat};
use mixedord_core::link::{AnyLink, Link, Logistic, Odds, Shift, Span};
use mixedord_core::products::{products, scatter};
use mixedord_core::with_link;

/// Reproducible numbers spread evenly over a range.
fn spread(count: usize, low: f64, high: f64) -> Vec<f64> {
    (1..=count).map(|i| low + (high - low) * (i as f64 * 0.6180339887498949).fract()).collect()
}

fn assert_close(found: f64, expected: f64, relative: f64, absolute: f64, what: &str) {
    let slack = absolute + relative * expected.abs();
    assert!((found - expected).abs() <= slack, "{what}: {found:e} is not {expected:e}");
}

#[test]
fn elementary_functions() {
    for (name, level) in levels() {
        for xs in [spread(800, -700.0, 700.0), spread(800, -0.9, 2.0)].concat().chunks(LANES) {
            let [exp, ln, ln_1p, gone] = dispatch!(level, simd => {
                let x = load(simd, xs);
                let exp = lanes::exp(x);
                [*exp, *lanes::ln(exp), *lanes::ln_1p(exp), *lanes::decay(exp).1]
            });
            for (i, x) in xs.iter().enumerate() {
                assert_close(exp[i], x.exp(), 5e-16, 0.0, name);
                assert_close(ln[i], exp[i].ln(), 1e-15, 0.0, name);
                assert_close(ln_1p[i], exp[i].ln_1p(), 2e-15, 0.0, name);
                assert_close(gone[i], -(-exp[i]).exp_m1(), 1e-15, 0.0, name);
            }
        }
    }
}

#[test]
fn a_long_product_does_not_underflow() {
    let factors = spread(5000, 1e-30, 1e-20);
    for (name, level) in levels() {
        let found = dispatch!(level, simd => {
            let mut product = Product::one(simd);
            for &factor in &factors {
                product.times(splat(simd, factor));
            }
            product.ln()[0]
        });
        assert_close(found, factors.iter().map(|x| x.ln()).sum(), 1e-14, 0.0, name);
    }
}

/// The log probability of an interval by Simpson's rule on the density.
fn scalar_ln_probability(link: &str, z: f64, w: f64, side: f64) -> f64 {
    let density = |x: f64| match link {
        "logit" => 0.25 / (0.5 * x).cosh().powi(2),
        "probit" => (-0.5 * x * x).exp() / std::f64::consts::TAU.sqrt(),
        "cloglog" => (x - x.exp()).exp(),
        _ => (-x - (-x).exp()).exp(),
    };
    if side == 0.0 {
        return (w * density(z)).ln();
    }
    let steps = if w < 10.0 { 4000 } else { 60_000 };
    let h = w.min(45.0) / f64::from(steps);
    let weight = |i| if i == 0 || i == steps { 1.0 } else { f64::from(2 + 2 * (i % 2)) };
    let terms = (0..=steps).map(|i| weight(i) * density(z + side * h * f64::from(i)));
    (terms.sum::<f64>() * h / 3.0).ln()
}

/// The log probability and its derivatives z, w, zz, zw, ww, zzz, zzw, for eight unlike rows.
fn probabilities(level: fearless_simd::Level, link: &str, rows: [&[f64]; 3]) -> [[f64; LANES]; 8] {
    fn span<S: fearless_simd::Simd, L: Link>(simd: S, _: L, rows: [&[f64]; 3]) -> Span<S> {
        Span::new::<L>(load(simd, rows[2]), load(simd, rows[1]))
    }
    dispatch!(level, simd => with_link!(AnyLink::named(link).unwrap(), link => {
        let prob = link.interval(load(simd, rows[0]), &span(simd, link, rows));
        [prob.ln(), prob.z, prob.w, prob.zz, prob.zw, prob.ww, prob.zzz, prob.zzw].map(|x| *x)
    }))
}

#[test]
fn intervals_and_their_derivatives() {
    const STEP: f64 = 1e-6;
    let w = [0.02, 0.06, 0.5, 1.0, 3.0, 1e200, 1e200, 0.7];
    for ((name, level), link) in levels()
        .into_iter()
        .flat_map(|level| ["logit", "probit", "cloglog", "loglog"].map(|link| (level, link)))
    {
        let side = [1.0, -1.0, 1.0, -1.0, 1.0, 1.0, -1.0, f64::from(link != "probit")];
        for z in spread(48, -2.5, 2.5).chunks(LANES) {
            let at = |dz: f64, dw: f64| {
                let z: Vec<f64> = z.iter().map(|z| z + dz).collect();
                probabilities(level, link, [&z, &w.map(|w| w + dw), &side])
            };
            let centre = at(0.0, 0.0);
            let what = format!("{link} on {name}");
            let moved = [[at(STEP, 0.0), at(-STEP, 0.0)], [at(0.0, STEP), at(0.0, -STEP)]];
            for i in 0..LANES {
                assert_close(
                    centre[0][i],
                    scalar_ln_probability(link, z[i], w[i], side[i]),
                    0.0,
                    1e-10,
                    &what,
                );
                // Each derivative, the entry that it is the slope of, and in which argument.
                for (slope, of, along) in
                    [(1, 0, 0), (2, 0, 1), (3, 1, 0), (4, 1, 1), (5, 2, 1), (6, 3, 0), (7, 3, 1)]
                {
                    let [up, down] = moved[along];
                    assert_close(
                        centre[slope][i],
                        (up[of][i] - down[of][i]) / (2.0 * STEP),
                        1e-6,
                        1e-6,
                        &what,
                    );
                }
            }
        }
    }
}

#[test]
fn factored_odds_agree_with_the_whole_interval() {
    let rows = spread(60, -29.0, 29.0).into_iter().zip([2e-9, 0.02, 0.5, 3.0, 1e200].repeat(12));
    for ((z, w), side) in rows.flat_map(|row| [(row, 1.0), (row, -1.0)]) {
        let u = spread(LANES, -29.0, 29.0);
        let moved: Vec<f64> = u.iter().map(|u| z + u).collect();
        for (name, level) in levels() {
            let expected = probabilities(level, "logit", [&moved, &[w; LANES], &[side; LANES]]);
            let (reciprocal, found) = dispatch!(level, simd => {
                let span = Span::new::<Logistic>(splat(simd, side), splat(simd, w));
                let odds = Odds::new(splat(simd, z), &span).unwrap();
                let shift = Shift::new(load(simd, &u)).unwrap();
                assert!(Odds::new(splat(simd, 31.0), &span).is_none());
                assert!(Shift::new(splat(simd, -31.0)).is_none());
                let prob = odds.probability(side, &shift);
                let all = [prob.ln(), prob.z, prob.w, prob.zz, prob.zw, prob.ww, prob.zzz, prob.zzw];
                (*odds.reciprocal(side, &shift), all.map(|x| *x))
            });
            let (quadratic, by_row) = dispatch!(level, simd => {
                let span = Span::new::<Logistic>(splat(simd, side), splat(simd, w));
                let odds = Odds::new(splat(simd, z), &span).unwrap();
                let grown = lanes::exp(load(simd, &u) * side);
                let prob = odds.probability_at(side, grown);
                let all = [prob.ln(), prob.z, prob.w, prob.zz, prob.zw, prob.ww, prob.zzz, prob.zzw];
                (*odds.quadratic(grown), all.map(|x| *x))
            });
            for i in 0..LANES {
                let a = side * moved[i];
                let b = side * moved[i] + w;
                let scalar = (-(-w).exp_m1()).ln() - a.exp().ln_1p() - (-b).exp().ln_1p();
                assert_close(-reciprocal[i].ln(), scalar, 1e-15, 1e-14, name);
                assert!(reciprocal[i].powi(8).is_finite());
                assert_close(side * u[i] - quadratic[i].ln(), scalar, 1e-15, 3e-14, name);
                assert!(quadratic[i].powi(4).is_normal());
                (0..8).for_each(|k| assert_close(by_row[k][i], expected[k][i], 1e-14, 1e-14, name));
                (0..8).for_each(|k| assert_close(found[k][i], expected[k][i], 1e-14, 1e-14, name));
            }
        }
    }
}

#[test]
fn block_products_of_every_ragged_shape() {
    for (rows, count) in [(1, 1), (7, 2), (64, 3), (255, 4), (256, 11)] {
        let values = spread(rows * (count + 1), -1.0, 1.0);
        let (weights, values) = values.split_at(rows);
        let columns: Vec<&[f64]> = values.chunks(rows).collect();
        for (others, lower) in [(count, true), (count, false), (1, false), (0, false)] {
            let others = &columns[..others];
            let mut calls = 0;
            products(&columns, others, weights, lower, &mut |i, j, found| {
                let expected = (0..rows).map(|r| weights[r] * columns[i][r] * others[j][r]).sum();
                assert_close(found, expected, 0.0, 1e-12, "product");
                calls += 1;
            });
            assert_eq!(calls, if lower { count * (count + 1) / 2 } else { count * others.len() });
        }
        let codes: Vec<u32> = (0..rows as u32).map(|r| r * r % 3).collect();
        let mut table = vec![0.0; 3 * count + 3];
        scatter(&columns, &codes, [weights, weights], &mut table, count);
        for (at, &found) in table.iter().enumerate() {
            let own = (0..rows).filter(|&r| codes[r] as usize == at / count);
            let expected = own.map(|r| weights[r].powi(2) * columns[at % count][r]).sum();
            assert_close(found, expected, 0.0, 1e-12, "scatter");
        }
    }
}
