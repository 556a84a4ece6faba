PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test lint docs notebooks bench cholmod lowest

demo: $(VENV)/.has-base
	$(BIN)/python -m xspde --out xspde-output --overwrite

test: lint
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-dev
	$(ONE_THREAD) $(BIN)/sphinx-build -q -W --keep-going docs docs/_build

# Stores each notebook with its outputs. The wind study reads ERA5 from the folder XSPDE_DATA.
XSPDE_DATA ?= ../shared/data
notebooks: $(VENV)/.has-dev
	XSPDE_DATA="$(abspath $(XSPDE_DATA))" $(BIN)/python notebooks/refresh.py notebooks/*.ipynb

bench: $(VENV)/.has-bench
	$(ONE_THREAD) $(BIN)/python benchmarks/run_all.py

# Every dependency at its lower bound, in an environment of its own. Needs Python 3.11 or 3.12.
LOWEST ?= .venv-lowest
PINS := import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'])
lowest: $(LOWEST)/.has-pins
	$(ONE_THREAD) $(LOWEST)/bin/python -m pytest -q tests/test_every_verb.py

$(LOWEST)/.has-pins: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) -c "$(PINS)" | sed 's/>=/==/g' | xargs $(LOWEST)/bin/pip install -q pytest hypothesis
	touch $@

# Needs SuiteSparse's headers. Debian 12's are too old for scikit-sparse 0.5.
cholmod: $(BIN)/python
	$(BIN)/pip install -q "scikit-sparse>=0.4.16,<0.5"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
