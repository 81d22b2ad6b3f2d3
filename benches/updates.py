"""How near Fit.update comes to the exact effects, and what it costs. Prints two Markdown tables."""

import warnings
from functools import partial

import numpy as np
import polars as pl
from harness import best_time

import mixedord as mo

MODELS = {
    "Intercepts": "(1 | user)",
    "Slopes": "(1 + x | user)",
    "Nested": "(1 | town/user)",
    "Crossed": "(1 | user) + (1 | item)",
}
USERS = 200
EARLIER = 2  # rows of each user that the fit has seen
LATER = 20  # and that arrive afterwards


def simulate(model: str, users: int, rows_each: int, user_sd: float) -> pl.DataFrame:
    rng = np.random.default_rng(1)
    user = np.repeat(np.arange(users), rows_each)
    town = user // 5
    item = rng.integers(0, 60, len(user))
    x = rng.normal(size=len(user))
    further = {
        "Intercepts": 0.0,
        "Slopes": rng.normal(0, 0.6, users)[user] * x,
        "Nested": rng.normal(0, 0.8, users)[town],
        "Crossed": rng.normal(0, 0.9, 60)[item],
    }
    latent = x + rng.normal(0, user_sd, users)[user] + further[model] + rng.logistic(size=len(x))
    y = np.searchsorted([-2, -0.7, 0.7, 2], latent)
    visit = np.tile(np.arange(rows_each), users)
    return pl.DataFrame({"y": y, "x": x, "user": user, "town": town, "item": item, "visit": visit})


def held(model: str, data: pl.DataFrame, at: mo.Fit, **options: object) -> mo.Fit:
    """The effects that these rows give, with the parameters of another fit."""
    maximize = mo.Maximize(start=at, iterate=0)
    return mo.meologit(f"y ~ x + {MODELS[model]}", data, maximize=maximize, **options)


def errors(fit: mo.Fit, exact: mo.Fit) -> str:
    """The mean and the largest error of the effects, in their exact standard errors."""
    found, wanted = (x.random_effects().sort("level", "group", "term") for x in (fit, exact))
    gaps = ((found["estimate"] - wanted["estimate"]) / wanted["std_error"]).abs()
    return f"{gaps.mean():.2f} ({gaps.max():.1f})"


def accuracy(model: str, user_sd: float) -> list[str]:
    data = simulate(model, USERS, EARLIER + LATER, user_sd)
    fit = mo.meologit(f"y ~ x + {MODELS[model]}", data)
    options = {} if model == "Crossed" else {"intpoints": 15}
    exact = held(model, data, fit, **options)
    early = held(model, data.filter(pl.col("visit") < EARLIER), fit, **options)
    later = data.filter(pl.col("visit") >= EARLIER)
    stepwise = early
    for rows in later.partition_by("visit"):
        stepwise = stepwise.update(rows)
    return [errors(x, exact) for x in (early, early.update(later), stepwise)]


def milliseconds(model: str, users: int) -> str:
    """For three rows of a known user and three of a new one."""
    small = mo.meologit(f"y ~ x + {MODELS[model]}", simulate(model, USERS, 5, 1.0))
    data = simulate(model, users, 3, 1.0)
    fit = held(model, data, small)
    rows = data[:6].with_columns(user=pl.Series([0, 0, 0, users, users, users]))
    fit.update(rows)  # which indexes the groups
    return f"{1000 * best_time(partial(fit.update, rows), budget=0.3):.1f}"


def main() -> None:
    warnings.simplefilter("ignore", mo.MixedordWarning)
    print(
        "| Model | SD of users | No update | One update | Twenty updates |\n|---|--:|--:|--:|--:|"
    )
    for model in MODELS:
        for user_sd in (1, 3):
            print(f"| {model} | {user_sd} | {' | '.join(accuracy(model, user_sd))} |")
    print("\n| Model | 500 users | 100,000 users |\n|---|--:|--:|")
    for model in MODELS:
        print(f"| {model} | {milliseconds(model, 500)} | {milliseconds(model, 100_000)} |")


if __name__ == "__main__":
    main()
