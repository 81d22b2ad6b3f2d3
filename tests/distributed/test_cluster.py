"""Fits on a real cluster of two worker processes, against the same fits on one machine."""

import os
import pickle
import signal
import time

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mixedord as mo
from mixedord.distributed import partitions
from mixedord.distributed.kernel import RemoteKernel
from mixedord.multifit.fractional import fp
from mixedord.multifit.subsets import by, rolling
from sloped import many_slopes

distributed = pytest.importorskip("distributed")

TWO_LEVELS = "grade ~ pretest + program + (1 | school)"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(
            **options,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("workers"),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def small_pieces(monkeypatch):
    """Two pieces for each worker."""
    monkeypatch.setattr(partitions, "_MOST_ROWS", 900)


@pytest.fixture(scope="module")
def students():
    """Shuffled, so that every school is in every file. Only the last rows have one program."""
    frame = mo.datasets.students(3000).sample(fraction=1, shuffle=True, seed=0)
    return frame.sort(pl.col("program") == "online", maintain_order=True).with_columns(
        pretest=pl.when(pl.int_range(pl.len()) % 37 > 0).then("pretest"),
        name=pl.format("s{}", "school").cast(pl.Categorical),
        sex=pl.col("female").cast(pl.String).cast(pl.Categorical),
        district=pl.col("school") % 11,
        band=pl.col("grade").to_physical() // 2,
        copies=1 + pl.int_range(pl.len()) % 3,
        school_copies=1 + pl.col("school") % 2,
        t=pl.int_range(pl.len()).over("school"),
    )


def write(frame, folder):
    for i, part in enumerate(frame.iter_slices(len(frame) // 3 + 7)):
        part.write_parquet(folder / f"{i}.parquet")
    return folder


@pytest.fixture(scope="module")
def files(students, tmp_path_factory):
    return write(students, tmp_path_factory.mktemp("students"))


def assert_same(remote, local):
    assert remote.converged and local.converged
    assert remote.loglik == pytest.approx(local.loglik, abs=1e-7, rel=0)
    assert_frame_equal(remote.tidy(), local.tidy(), abs_tol=1e-7, rel_tol=1e-7)
    assert dict(remote.params) == pytest.approx(dict(local.params), abs=1e-7, rel=0)
    np.testing.assert_allclose(remote.vcov, local.vcov, atol=1e-7, rtol=0)
    assert_frame_equal(remote.glance(), local.glance(), abs_tol=1e-7, rel_tol=1e-7)
    assert_frame_equal(remote.groups, local.groups)
    assert (remote.notes, remote.e["datasignature"]) == (local.notes, local.e["datasignature"])
    if local.groups.height:
        for method in ("means", "modes"):
            effects = remote.random_effects(method), local.random_effects(method)
            assert_frame_equal(*effects, abs_tol=1e-6)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (mo.meologit, "grade ~ poly(pretest, 2) + program*female + (1 | name/class)", {}),
        (mo.meoprobit, "grade ~ scale(hours) + (1 + pretest | school)", {}),
        (mo.meoprobit, "female ~ hours + (1 | district)", {"intmethod": "laplace"}),
        (mo.meologit, "grade ~ hours + (1 + pretest | school)", {"intmethod": "laplace"}),
        (mo.hetoprobit, "grade ~ bs(pretest, df=4)", {"het": "program", "vce": "robust"}),
        (mo.mprobit, "program ~ pretest", {"vce": mo.cluster("name")}),
        (mo.meintreg, "censored(hours, lower=2 + pretest, right=female) ~ (1 | school)", {}),
        (
            mo.meologit,
            "interval(I(female + (hours > 3)), I(female + (hours > 2))) ~ (1 | school)",
            {},
        ),
        (mo.mlogit, "band ~ pretest + (1 | school)", {"vce": "robust"}),
        (mo.mprobit, "band ~ pretest + (1 | school)", {"probitparam": True}),
        (
            mo.meintreg,
            "censored(hours, lower=2) ~ lag(pretest) + (1 | school:class)",
            {"panel": "school", "time": "t"},
        ),
        (
            mo.meologit,
            TWO_LEVELS,
            {
                "weights": mo.pweight(
                    "student_weight", groups={"school": "school_weight"}, scale="size"
                ),
                "vce": mo.cluster("district"),
            },
        ),
        (
            mo.meologit,
            TWO_LEVELS,
            {"weights": mo.fweight("copies", groups={"school": "school_copies"}), "vce": "robust"},
        ),
        (mo.meologit, TWO_LEVELS, {"vce": mo.bootstrap(3, seed=1, cluster="district")}),
        (
            mo.ologit,
            "grade ~ pretest + subset(t > 3)",
            {"weights": mo.fweight("copies"), "vce": mo.bootstrap(3, seed=1)},
        ),
    ],
)
def test_a_fit_to_files_equals_the_local_one(client, students, files, model, formula, options):
    assert_same(
        model(formula, files, client=client, **options), model(formula, students, **options)
    )


def test_a_tailored_rule_and_its_order_are_those_of_the_local_fit(client):
    data, right = many_slopes(40, 20, [0.8, 0.5, 0.5, 0.5, 0.0])
    local = mo.meologit(f"y ~ {right}", data)
    remote = mo.meologit(f"y ~ {right}", data, client=client)
    assert remote.e["intrule"] == local.e["intrule"] == "spherical-radial, 165 nodes"
    assert remote.loglik == pytest.approx(local.loglik, abs=1e-6, rel=0)
    assert dict(remote.params) == pytest.approx(dict(local.params), abs=1e-5, rel=0)


@pytest.mark.parametrize("kind", ["frame", "query", "paths"])
def test_other_sources_and_pieces_with_no_sample(client, students, files, kind, small_pieces):
    data = {
        "frame": students,
        "query": pl.scan_parquet(files / "*.parquet").filter(pl.col("school") >= 0),
        "paths": sorted(files.iterdir()),
    }[kind]
    formula = "grade ~ hours + subset(program == 'online')" + " + (1 | school)" * (kind == "query")
    assert_same(mo.ologit(formula, data, client=client), mo.ologit(formula, students))


def test_the_driver_reads_no_file(client, files, monkeypatch):
    collect = pl.LazyFrame.collect

    def checked(query, *args, **options):
        assert "parquet" not in query.explain(optimized=False).lower()
        return collect(query, *args, **options)

    monkeypatch.setattr(pl.LazyFrame, "collect", checked)
    fit = mo.ologit("grade ~ hours", files, client=client)
    assert pickle.loads(pickle.dumps(fit)).nobs == 3000
    with pytest.raises(mo.ModelError, match="stay on the workers"):
        fit.predict()


def test_scoring(client, students, files):
    fit = mo.meologit(
        "grade ~ lag(pretest) + program + (1 | name)", students, panel="school", time="t"
    )
    for data, statistic, options in ((files, None, {"se": True}), (students, "class", {})):
        found = fit.predict(data, statistic, client=client, **options)
        assert_frame_equal(found, fit.predict(students, statistic, **options))
    with pytest.raises(mo.DataError, match="evening"):
        fit.predict(students.with_columns(program=pl.lit("evening")), client=client)


def test_many_fits(client, students, files):
    def both(call, data, *args, **options):
        return call(*args, data, client=client, **options), call(*args, students, **options)

    assert_frame_equal(*both(by, files, mo.meologit, TWO_LEVELS, by="sex"))
    options = {"time": "t", "panel": "school", "window": 10, "step": 4, "end": 20}
    size = {"statistics": lambda fit: {"n": fit.nobs, **fit.params}}
    for data in (files, students):
        assert_frame_equal(*both(rolling, data, mo.ologit, "grade ~ lag(hours)", **options, **size))
    remote, local = both(fp, files, mo.ologit, "grade ~ fp(hours)", fixed=[0], scale=True)
    assert_frame_equal(remote.comparison, local.comparison, abs_tol=1e-7)


def test_refusals(client, students, files, tmp_path):
    (tmp_path / "text.parquet").write_text("grade,hours")
    shuffled = students.lazy().select(pl.all().shuffle())
    for data, formula, options, message in [
        (files, "grade ~ (1 | school) + (1 | program)", {}, "crossed.*a sum over groups"),
        (files, "grade ~ hour", {}, "Did you mean 'hours'"),
        (files, "grade ~ (1 | school)", {"vce": mo.cluster("female")}, "not nested"),
        (files, TWO_LEVELS, {"weights": mo.fweight(groups={"school": "copies"})}, "varies within"),
        (tmp_path / "absent.parquet", "grade ~ hours", {}, "could not be read"),
        (tmp_path / "text.parquet", "grade ~ hours", {}, "could not be read"),
        ([], "grade ~ hours", {}, "paths of one or more"),
        (students.clear(), "grade ~ hours", {}, "no rows"),
        (shuffled, "grade ~ hours", {}, "other rows"),
    ]:
        with pytest.raises(mo.MixedordError, match=message):
            mo.meologit(formula, data, client=client, **options)
    with distributed.Client(client.cluster, set_as_default=False) as closed:
        pass
    with pytest.raises(mo.MixedordError, match="closed"):
        mo.ologit("grade ~ hours", students, client=closed)


def held(client):
    return {key for key, workers in client.who_has().items() if workers}


def test_shards_survive_a_move_and_leave_with_their_fit(client, files, small_pieces):
    fit = mo.meologit(TWO_LEVELS, files, client=client)
    parts = fit._kept.estimation.solver.data.shards
    assert len(parts) == 4 and len({w for (w, *_) in client.who_has(parts).values()}) == 2
    copy = pickle.loads(pickle.dumps(parts[0].result()))
    assert copy.data.statistics().count == pytest.approx(fit.nobs / 4, rel=0.2)
    keys = {part.key for part in parts}
    del fit, parts
    deadline = time.monotonic() + 30
    while keys & held(client) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not keys & held(client)


def lose_a_worker(client, monkeypatch, before=lambda: None):
    """At the third pass of the next fit with random effects, end a worker that holds a shard."""
    evaluate, passes = RemoteKernel.evaluate, []

    def interrupted(kernel, *args):
        passes.extend([kernel] * kernel.ignores_node_movement)
        if kernel.ignores_node_movement and len(passes) == 3:
            before()
            (address, *_), *_ = client.who_has(kernel._shards).values()
            os.kill(client.run(os.getpid, workers=[address])[address], signal.SIGTERM)
        return evaluate(kernel, *args)

    client.wait_for_workers(2)
    monkeypatch.setattr(RemoteKernel, "evaluate", interrupted)
    return set(client.nthreads())


def test_a_worker_lost_in_the_middle(client, students, files, monkeypatch, small_pieces):
    calm = mo.meologit(TWO_LEVELS, files, client=client, vce="robust")
    workers = lose_a_worker(client, monkeypatch)
    fit = mo.meologit(TWO_LEVELS, files, client=client, vce="robust")
    assert workers - set(client.nthreads())
    assert_same(fit, mo.meologit(TWO_LEVELS, students, vce="robust"))
    assert fit.params == calm.params and fit.loglik == calm.loglik


def test_files_that_changed_are_not_read_into_a_lost_shard(client, students, tmp_path, monkeypatch):
    altered = students.with_columns(pl.col("pretest") + 1)
    lose_a_worker(client, monkeypatch, lambda: write(altered, tmp_path))
    with pytest.raises(mo.DataError, match=r"other rows|could not be read"):
        mo.meologit(TWO_LEVELS, write(students, tmp_path), client=client)


def test_the_workers_warnings_reach_the_caller(client, students):
    crossing = mo.ologit("grade ~ hours", students, nominal="pretest")
    grouped = mo.meologit(TWO_LEVELS, students)
    padded = students.with_columns(school=pl.format("0{}", "school"))
    for fit, data in (
        (crossing, students.with_columns(pl.col("pretest") * 30)),
        (grouped, padded),
    ):
        with pytest.warns(mo.MixedordWarning) as here:
            fit.predict(data)
        with pytest.warns(mo.MixedordWarning) as there:
            fit.predict(data, client=client)
        assert str(here[-1].message) == str(there[-1].message) and len(there) >= len(here)

    def strangers(fit):
        return fit.predict({"pretest": [0.0, 1.0], "school": [-1, -2]})

    with pytest.warns(mo.MixedordWarning, match="No row has a value of 'school'"):
        formula = "grade ~ pretest + (1 | school)"
        by(mo.meologit, formula, students, by="sex", statistics=strangers, client=client)
