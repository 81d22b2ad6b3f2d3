"""Features drawn together by seed, and the rules that say which combinations are refused."""

import random
from typing import NamedTuple

import numpy as np
import polars as pl

import mixedord as mo

ROWS = 432
GROUPS = 48


def _simulate():
    """Classes `h` lie in groups `g`, and those in towns. Items cross all the groups, and raters
    those of one town, so that the towns are independent blocks."""
    rng = np.random.default_rng(0)
    g = np.arange(ROWS) % GROUPS
    h = np.arange(ROWS) % (3 * GROUPS)
    town = g // 2
    item = rng.integers(12, size=ROWS)
    rater = 3 * town + rng.integers(3, size=ROWS)
    x, z, s, o = rng.normal(size=(4, ROWS))
    a = rng.integers(3, size=ROWS)
    u, v, r, t, q = rng.normal(size=(5, 3 * GROUPS))
    effects = 0.8 * u[g] + 0.5 * v[g] * x + 0.6 * r[h] + 0.5 * t[item] + 0.6 * q[rater]
    latent = 0.6 * x - 0.4 * z + 0.3 * a + effects + rng.normal(size=ROWS) * np.exp(0.2 * s)
    y = np.searchsorted([-0.8, 0.3, 1.4], latent)
    edges = np.array([np.nan, -0.8, 0.3, 1.4, np.nan])
    is_vague = rng.random(ROWS) < 0.25
    conc = np.exp(latent).round(6)
    lod = rng.choice([0.3, 0.7], ROWS)
    below = conc <= lod
    columns = {
        "y": y,
        "low": np.where(is_vague, np.maximum(y - rng.integers(2, size=ROWS), 0), y),
        "high": np.where(is_vague, np.minimum(y + rng.integers(2, size=ROWS), 3), y),
        "choice": np.minimum(y, 2),
        "latent": latent,
        "lo": edges[y],
        "hi": edges[y + 1],
        "conc": conc,
        "lod": lod,
        "below": below,
        "detected": np.where(below, np.nan, conc),
        "reading": np.maximum(conc, lod),
        "cell": [f"<{limit}" if c <= limit else str(c) for c, limit in zip(conc, lod, strict=True)],
        "x": x,
        "z": np.where(np.arange(ROWS) == 5, np.nan, z),
        "s": s,
        "o": 0.1 * o,
        "a": a,
        "g": g,
        "h": h,
        "item": item,
        "rater": rater,
        "town": town,
        "stratum": g // 16,
        "copies": rng.integers(1, 4, ROWS),
        "w": rng.uniform(0.5, 2, ROWS),
        "wg": 1 + g % 3 / 2,
    }
    return pl.DataFrame(columns, nan_to_null=True)


DATA = _simulate()
UNORDERED = ("mlogit", "mprobit")
MODELS = ("meologit", "meoprobit", "ordinal", "hetoprobit", "meintreg", "meintreg", *UNORDERED)
ONE_BLOCK = "(1 | g) + (1 | item)"
BLOCKS = "(1 | g) + (1 | rater)"
SIMPLE = ("", "", "(1 | g)", "(1 | g)")
RICH = ("(1 + x | g)", "(1 + x || g)", "(0 + x | g)", "(1 | g/h)", ONE_BLOCK, BLOCKS)
CONSTANT_LIMITS = "censored(latent, lower=-1, upper=2)"
# Three ways to record the same non-detects, which this says with bounds.
NON_DETECTS = (
    "censored(log(conc), lower=log(lod))",
    "censored(log(reading), left=below)",
    "censored(log(cell))",
)
AS_BOUNDS = "interval(log(detected), log(reading))"
COPIES = mo.fweight("copies")


class Case(NamedTuple):
    seed: int
    model: str
    outcome: str
    extra: str  # a term beside x, z and C(a)
    structure: str
    options: dict

    def fit(self, data=DATA, **changes):
        terms = filter(None, ["x + z + C(a)", self.extra, self.structure])
        model = getattr(mo, self.model)
        return model(f"{self.outcome} ~ {' + '.join(terms)}", data, **self.options | changes)

    def has(self, option):
        return option in self.options

    @property
    def is_unordered(self):
        return self.model in UNORDERED

    @property
    def is_interval(self):
        return self.model == "meintreg"

    @property
    def is_crossed(self):
        return self.structure in (ONE_BLOCK, BLOCKS)

    @property
    def weight_kind(self):
        return self.options["weights"].kind if self.has("weights") else None

    @property
    def vce(self):
        """The kind of variance that is asked for, or that the weights or the survey imply."""
        if self.has("survey"):
            return self.options["survey"].method or "linearized"
        given = self.options.get("vce", "robust" if self.weight_kind == "pweight" else "oim")
        return getattr(given, "kind", given)

    @property
    def is_resampled(self):
        return self.vce in ("bootstrap", "jackknife")

    @property
    def weights(self):
        """Of the rows, with those of their groups."""
        if self.has("survey") or self.weight_kind == "pweight":
            return DATA["w"] * (DATA["wg"] if self.structure and not self.is_crossed else 1.0)
        columns = {"fweight": DATA["copies"], "iweight": DATA["w"], None: pl.ones(ROWS, eager=True)}
        return columns[self.weight_kind]


def draw(seed):
    rng = random.Random(seed)

    def sometimes(*values, chance=0.35):
        return rng.choice(values) if rng.random() < chance else None

    model = MODELS[seed % len(MODELS)]
    structure = rng.choice(SIMPLE + RICH)
    options = {"small": sometimes(True, chance=0.15)}
    constraints = ("x = 0.5", "x + a[1] = 1", "x = -z")
    scales = ("s", "s + C(a)", "s + offset(o)")
    if model in UNORDERED:
        # Two equations double the dimensions, so these seldom take the dearer structures.
        structure = sometimes("(0 + x | g)", ONE_BLOCK, chance=0.2) or rng.choice(SIMPLE)
        outcome = "choice"
        options["probitparam"] = sometimes(True) if model == "mprobit" else None
        options["base"] = sometimes(1, 2) or 0
        constraints = ("[1]x = [2]x",) if options["base"] == 0 else ("[0]x = -0.5",)
        options["het"] = sometimes("s", chance=0.05)
    elif model == "meintreg":
        outcome = rng.choice(["latent", "interval(lo, hi)", CONSTANT_LIMITS, *NON_DETECTS])
        options["het"] = sometimes(*scales)
        options["nominal"] = sometimes("z", chance=0.05)
    else:
        outcome = sometimes("interval(low, high)") or "y"
        options["het"] = sometimes(*scales, chance=1 if model == "hetoprobit" else 0.2)
        options["nominal"] = sometimes("z", "C(a)", chance=0.2)
        constraints = constraints[:1] if options["nominal"] else constraints
    if model == "ordinal":
        options["link"] = rng.choice(["logit", "probit", "cloglog", "loglog"])
    options["constraints"] = sometimes(*constraints, chance=0.25)
    options |= _integration(structure, sometimes)
    options |= _sampling(seed, structure, sometimes)
    offset = "offset(o)" if model not in UNORDERED or rng.random() < 0.2 else "x:z"
    extra = sometimes(offset, "x:z") or ""
    given = {name: value for name, value in options.items() if value is not None}
    return Case(seed, model, outcome, extra, structure, given)


def _integration(structure, sometimes):
    if structure == BLOCKS:
        return {"intmethod": sometimes("laplace", "corrected", chance=0.6)}
    if structure == ONE_BLOCK:
        return {"intmethod": sometimes("laplace", "corrected", "corrected", "mvaghermite")}
    if not structure:
        return {}
    method = sometimes("mvaghermite", "mcaghermite", "ghermite", "laplace", "corrected")
    points = None if method in ("laplace", "corrected") else sometimes(5, 7)
    options = {"intmethod": method, "intpoints": points}
    if structure == "(1 + x | g)":
        known = mo.fixed([[0.6, np.nan], [np.nan, 0.3]])
        options["covariance"] = sometimes({"g": "exchangeable"}, {"g": "identity"}, {"g": known})
    return options


def _sampling(seed, structure, sometimes):
    if design := sometimes("plain", "jackknife", "subpop", chance=0.2):
        survey = mo.Survey(
            psu=["town", None] if structure else "town",
            strata="stratum",
            weight=["wg", "w"] if structure else "w",
            method="jackknife" if design == "jackknife" else None,
            subpop=pl.col("s") > -1 if design == "subpop" else None,
        )
        return {"survey": survey}
    is_nested = structure and structure not in (ONE_BLOCK, BLOCKS)
    sampling = mo.pweight("w", groups={"g": "wg"} if is_nested else None)
    resampled = mo.bootstrap(20, seed=seed), mo.jackknife(cluster="town")
    return {
        "weights": sometimes(COPIES, COPIES, mo.iweight("w"), sampling, chance=0.5),
        "vce": sometimes("opg", "robust", mo.cluster("town"), *resampled),
    }


def refusals(case):
    """Words from the message of each rule that the case breaks. The rules are those of
    docs/limits.md and docs/few-groups.md."""
    method = case.options.get("intmethod")
    small = case.has("small")
    rules = {
        "takes only nested ones": case.is_unordered and case.is_crossed,
        "takes no offset": case.is_unordered and case.extra == "offset(o)",
        "option 'het'": case.is_unordered and case.has("het"),
        "option 'nominal'": case.is_interval and case.has("nominal"),
        "survey.*crossed": case.is_crossed and case.has("survey"),
        "needs independent blocks": case.structure == ONE_BLOCK and case.vce != "oim",
        "out of reach": case.structure == ONE_BLOCK and method == "mvaghermite",
        "is for crossed factors": method == "corrected" and not case.is_crossed,
        "not valid with sampling weights": case.weight_kind == "pweight" and case.vce == "opg",
        "small=True is for models with random effects": small and not case.structure,
        "small=True is not allowed": small and case.vce != "oim",
    }
    return [words for words, applies in rules.items() if applies]


def in_stata(case):
    """The same model as a Stata command, or None where this has no translation."""
    options = case.options
    is_standard = case.outcome in ("y", "choice", "interval(lo, hi)", CONSTANT_LIMITS, "latent")
    if not is_standard or options.keys() & {"small", "nominal", "covariance", "constraints"}:
        return None
    if options.get("intmethod") == "corrected" or case.has("survey") or case.is_resampled:
        return None
    if case.structure and (case.has("het") or case.has("link") or case.is_unordered):
        return None
    head, own = _command(case)
    if head is None:
        return None
    equations = {
        "": "",
        "(1 | g)": "|| g:, {}",
        "(1 + x | g)": "|| g: x, covariance(unstructured) {}",
        "(1 + x || g)": "|| g: x, {}",
        "(0 + x | g)": "|| g: x, noconstant {}",
        "(1 | g/h)": "|| g:, {} || h:,",
        ONE_BLOCK: "|| _all: R.item || g:,",
        BLOCKS: "|| _all: R.rater || g:,",
    }
    weights = {None: "", "fweight": "[fw=copies]", "iweight": "[iw=w]", "pweight": "[pw=w]"}
    random_part = equations[case.structure].format("pweight(wg)" * (case.weight_kind == "pweight"))
    fixed = ["offset(o)"] * (case.extra == "offset(o)")
    last = [f"{name}({options[name]})" for name in ("intmethod", "intpoints") if case.has(name)]
    last += [f"vce({case.vce}{' town' * (case.vce == 'cluster')})", *own]
    terms = "x z i.a" + " c.x#c.z" * (case.extra == "x:z")
    return f"{head} {terms} {weights[case.weight_kind]}, {' '.join([*fixed, random_part, *last])}"


def _command(case):
    """Its name with the outcome, and the options that are its own."""
    options = case.options
    scales = {"s": "s", "s + C(a)": "s i.a", "s + offset(o)": "s, offset(o)"}
    het = [f"het({scales[options['het']]})"] if case.has("het") else []
    if case.is_unordered:
        own = [f"baseoutcome({options['base']})", "probitparam" * case.has("probitparam")]
        return f"{case.model} choice", own
    if case.outcome == CONSTANT_LIMITS:
        return (None if het else "metobit latent"), ["ll(-1) ul(2)"]
    if case.is_interval:
        bounds = "latent latent" if case.outcome == "latent" else "lo hi"
        return f"{'meintreg' if case.structure else 'intreg'} {bounds}", het
    if het:
        return ("hetoprobit y" if case.model in ("hetoprobit", "meoprobit") else None), het
    if case.model == "ordinal":
        # oglm models Pr(Y > k), which swaps the two asymmetric links.
        link = {"cloglog": "loglog", "loglog": "cloglog"}.get(options["link"], options["link"])
        return "oglm y", [f"link({link})"]
    return f"{case.model} y", []
