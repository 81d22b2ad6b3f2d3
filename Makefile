PYTHON ?= python3
BIN := .venv/bin
SOURCES := Cargo.toml Cargo.lock pyproject.toml $(shell find rust -name '*.rs' -o -name Cargo.toml)
APT_GET := $(if $(filter 0,$(shell id -u)),,sudo -n) env DEBIAN_FRONTEND=noninteractive apt-get
export PYO3_PYTHON := $(abspath $(BIN)/python)

.PHONY: demo quick test postgres lint docs examples bench bench-quick lock

demo: .venv/built
	$(BIN)/python examples/quickstart.py

# A build for everyday work. It takes the release build's place, so the next target builds that again.
quick: .venv/required
	rm -f .venv/built
	VIRTUAL_ENV=$(abspath .venv) $(BIN)/maturin develop --profile quick --locked

test: .venv/built .venv/tools
	cargo test --release --locked --workspace --exclude mixedord-bindings
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

# The server that the tests of SQL start for themselves. It comes from Debian, where apt-get may install it.
postgres:
	ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || command -v initdb >/dev/null || \
		($(APT_GET) update && $(APT_GET) install -y --no-install-recommends postgresql) || \
		echo "PostgreSQL could not be installed. Its tests will skip, or fail under CI=true."

lint: .venv/tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

# The site, in site/. A broken link or anchor fails the build.
docs: .venv/built .venv/tools
	$(BIN)/mkdocs build

# Rewrites the outputs that stand under the examples in README.md and docs/.
examples: .venv/built .venv/tools
	$(BIN)/python tests/examples.py

# Every workload beside its peer. R's packages come from Debian, where apt-get may install them.
bench: .venv/built .venv/peers
	Rscript -e 'library(ordinal); library(survival); library(glmmTMB)' >/dev/null 2>&1 || \
		(apt-get update && apt-get install -y --no-install-recommends r-cran-ordinal r-cran-survival r-cran-glmmtmb) || \
		echo "R's peers could not be installed, and will be reported as missing."
	$(BIN)/python benches/run.py $(BENCH)

bench-quick: .venv/built .venv/peers
	$(BIN)/python benches/run.py --quick

lock: .venv/tools
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		pyproject.toml --extra all --group tools -o requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/required: requirements.lock | $(BIN)/python
	$(BIN)/pip install -q -c requirements.lock maturin numpy polars scipy tqdm
	touch $@

.venv/built: .venv/required $(SOURCES)
	VIRTUAL_ENV=$(abspath .venv) $(BIN)/maturin develop --release --locked
	touch $@

.venv/tools: requirements.lock | $(BIN)/python
	$(BIN)/pip install -q -r requirements.lock
	touch $@

.venv/peers: .venv/tools
	$(BIN)/pip install -q edi-kernels==1.0.2 gpboost==1.8.0
	touch $@
