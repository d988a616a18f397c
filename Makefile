# Everything lives in .venv and target; delete them to start afresh.
PYTHON ?= python3
VENV := .venv
BIN := $(CURDIR)/$(VENV)/bin
MINIMUM := $(CURDIR)/.venv-minimum
PARALLEL := --numprocesses 2 --dist worksteal
export VIRTUAL_ENV := $(CURDIR)/$(VENV)
export PYO3_PYTHON := $(BIN)/python
unexport CONDA_PREFIX
# Without cached bytecode, each process that a test starts compiles pandas and SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo build test test-minimum lint bench lock

demo: build
	$(BIN)/python -m scorethin demo

build: $(VENV)/.installed
	PATH="$(BIN):$$PATH" $(BIN)/maturin develop --release --locked --uv

test: build
	cargo test --release --locked --workspace --exclude scorethin-benches
	$(BIN)/pytest $(PARALLEL)

# The Python tests, with each dependency at the lowest version that pyproject.toml allows.
test-minimum: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(MINIMUM)
	grep -oE '"[a-z0-9-]+(\[[a-z,]+\])?>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(MINIMUM)/pins
	$(BIN)/uv pip install --quiet --python $(MINIMUM) --constraint $(MINIMUM)/pins \
		--requirement pyproject.toml --all-extras --group dev
	PATH="$(BIN):$$PATH" VIRTUAL_ENV=$(MINIMUM) PYO3_PYTHON=$(MINIMUM)/bin/python \
		$(MINIMUM)/bin/maturin develop --release --locked --uv
	$(MINIMUM)/bin/pytest $(PARALLEL)

lint: $(VENV)/.installed
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	PYTHONPATH=python $(BIN)/lint-imports --no-cache

bench: build
	$(BIN)/python benches/speed.py

lock: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --group dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.lock

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.installed: requirements.lock | $(BIN)/uv
	$(BIN)/uv pip install --quiet --requirement requirements.lock
	touch $@
