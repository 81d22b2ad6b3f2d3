"""Forks, Ctrl-C, and the end of the command's process. Time limits here are only against a hang."""

import os
import subprocess
import sys
import threading

import pytest

import mixedord as mo
from mixedord.threads import check_stopped, in_threads

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux.")
PATIENCE = 300  # seconds

FORKS = """
import multiprocessing, warnings
import numpy as np, polars as pl, mixedord as mo

rows = np.arange(90)
data = {"y": rows % 3, "x": np.sin(rows), "g": rows % 7}

def attempt(name):
    try:
        with warnings.catch_warnings(record=True) as said:
            JOBS[name]()
        return f"{name}: works, {[warning.filename for warning in said]}"
    except mo.MixedordError as error:
        return f"{name}: {error}"

def forked(name):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply(attempt, [name]), flush=True)

JOBS = {
    "before": lambda: mo.intreg("x ~ y", data),
    "after": lambda: mo.intreg("x ~ y", data),
    "by": lambda: mo.by(mo.ologit, "y ~ x", data, by="g"),
    "numbers": lambda: fit.predict({"x": [0.0, 1.0], "g": [8, 9]}),
    "text": lambda: fit.predict({"x": [0.0], "g": ["1"]}),
    "update": lambda: fit.update(data),
    "evaluate": lambda: fit.evaluate(data),
    "effects": lambda: fit.random_effects(),
    "mistake": lambda: fit.predict({"x": [0.0]}),
}
forked("before")
pl.DataFrame(data).lazy().group_by("g").len().collect()
fit = mo.meologit("y ~ x + (1 | g)", data)
for name in list(JOBS)[1:]:
    forked(name)
"""


@on_linux
def test_a_forked_worker_works_or_refuses():
    command = [sys.executable, "-c", FORKS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    said = dict(line.split(": ", 1) for line in done.stdout.splitlines())
    assert len(said) == 9, done.stderr
    assert said["before"] == "works, []"
    assert said["numbers"] == "works, ['<string>']"  # the warning points at the caller
    assert "no column 'g'" in said["mistake"]
    for name in ("after", "by", "text", "update", "evaluate", "effects"):
        assert said[name].startswith("works") or "get_context('spawn')" in said[name]


@pytest.mark.parametrize("nested", [False, True])
def test_jobs_under_way_stop_when_their_caller_does(nested):
    started = threading.Event()
    abandoned = threading.Event()
    ended = threading.Event()
    outcomes = []

    def fit_later(job):
        if job:
            return
        started.set()
        abandoned.wait(PATIENCE)
        try:
            outcomes.append(mo.ologit("grade ~ pretest", mo.datasets.students(100)))
        except KeyboardInterrupt:
            outcomes.append("stopped")
        ended.set()

    def task(job):
        if job == "interrupted":
            started.wait(PATIENCE)
            raise KeyboardInterrupt
        return list(in_threads(fit_later, [0, 1], 2)) if nested else fit_later(0)

    with pytest.raises(KeyboardInterrupt):
        list(in_threads(task, ["interrupted", "long"], 2))
    abandoned.set()
    assert ended.wait(PATIENCE) and outcomes == ["stopped"]
    assert check_stopped() is None  # the caller itself can go on


CTRL_C = """
import os, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # which a test runner may have ignored
from mixedord.threads import check_stopped, in_threads

def job(number):
    if number:
        time.sleep(0.2)  # so that the main thread is waiting
        os.kill(os.getpid(), signal.SIGINT)
    while True:
        check_stopped()
        time.sleep(0.01)

try:
    list(in_threads(job, [0, 1], 2))
except KeyboardInterrupt:
    print("stopped")
"""


@on_linux
def test_ctrl_c_reaches_a_caller_that_waits_for_threads():
    """polars' signal handler makes the system take up an interrupted wait again."""
    command = [sys.executable, "-c", CTRL_C]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stdout) == (0, "stopped\n"), done.stderr


def score(folder, data, output, **options):
    mo.ologit("grade ~ pretest + program", mo.datasets.students(200)).save(folder / "model.json")
    command = [sys.executable, "-B", "-m", "mixedord", "score", "model.json", data, "-o", output]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)


@on_linux
@pytest.mark.parametrize("output", ["out.parquet", "out.arrow", "out.csv"])
def test_a_failed_write_names_the_output(tmp_path, output):
    import resource

    mo.datasets.students(200).write_parquet(tmp_path / "in.parquet")

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    done = score(tmp_path, "in.parquet", output, preexec_fn=little_room)
    assert done.returncode == 1
    assert done.stderr == f"mixedord: error: {output!r} could not be written: File too large.\n"
    assert sorted(os.listdir(tmp_path)) == ["in.parquet", "model.json"]


def test_an_input_that_is_damaged_inside_is_named(tmp_path):
    mo.datasets.students(200).select("pretest", "program").write_parquet(tmp_path / "in.parquet")
    with (tmp_path / "in.parquet").open("rb+") as file:
        file.seek(4)
        file.write(b"\xff" * 200)
    done = score(tmp_path, "in.parquet", "out.csv")
    assert done.returncode == 1 and "Cannot read 'in.parquet'" in done.stderr


def test_a_failed_command_does_not_shut_the_interpreter_down():
    """That is when one of polars' threads, if it is still in Python, aborts the process."""
    code = "import atexit, mixedord.cli as c; atexit.register(print, 'shutting down'); c.run()"
    command = [sys.executable, "-c", code, "show", "absent.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "") and "absent.json" in done.stderr


LATE_BATCH = """
import threading, time
import mixedord as mo, polars as pl
from mixedord.predict.shutdown import delaying_exit

fit = mo.load("model.json")
started = threading.Event()

@delaying_exit()
def slow_batch():
    started.set()
    time.sleep(1)
    print("left Python")

threading.Thread(target=slow_batch, daemon=True).start()
started.wait()
pl.DataFrame({"pretest": [0.0], "program": ["unknown"]}).select(fit.expr())
"""


def test_a_program_whose_query_failed_waits_for_the_other_batches(tmp_path):
    mo.ologit("grade ~ pretest + program", mo.datasets.students(200)).save(tmp_path / "model.json")
    command = [sys.executable, "-c", LATE_BATCH]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stdout) == (1, "left Python\n") and "'unknown'" in done.stderr
