# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint benchmark gpu figures

demo: $(VENV)/.all  # `make demo FORCE=1` overwrites an earlier run
	$(BIN)/gpujax-web demo --out out $(if $(FORCE),--force)

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 8 $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks $(ARGS)

gpu:  # in the environment that you are in, since a GPU machine may have no network
	$(PYTHON) -m benchmarks.on_gpu

figures: $(VENV)/.dev
	$(BIN)/python notebooks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A marker for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
