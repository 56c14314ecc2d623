PYTHON ?= python3
BIN := .venv/bin
# Two workers fill two cores. More BLAS threads would spend their time waiting for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

# The newest JAX needs Python 3.12 or later.
NEWEST_PYTHON ?= python3.13
NEWEST := .venv-newest

.PHONY: demo test test-slow test-gpu test-newest lint docs

demo: .venv/installed
	$(BIN)/cesjax demo

test: .venv/installed-dev
	$(PYTEST) -m "not (slow or long)"

test-slow: .venv/installed-dev
	$(PYTEST) -m "slow or long"

# What a GPU can break. Most of the time goes on compiling, so many processes share the card.
# To use an environment that already has JAX for CUDA, give its Python as GPU_PYTHON.
GPU_PYTHON ?= $(BIN)/python
test-gpu: $(if $(filter $(BIN)/python,$(GPU_PYTHON)),.venv/installed-dev)
	@$(GPU_PYTHON) -c 'import jax, sys; sys.exit(jax.default_backend() != "gpu" and "JAX finds no GPU. Install jax[cuda13].")'
	XLA_PYTHON_CLIENT_PREALLOCATE=false OPENBLAS_NUM_THREADS=1 $(GPU_PYTHON) -m pytest -n auto --maxprocesses 12 \
		tests/gpu tests/programs tests/kalman tests/models tests/emulators tests/samplers tests/stages \
		tests/adaptive tests/drivers/test_run.py

# What depends most on JAX's version. tests/programs runs with x64 off.
test-newest: $(NEWEST)/installed
	$(PYTEST:$(BIN)/%=$(NEWEST)/bin/%) tests/programs tests/priors tests/stages tests/kalman \
		-k "not slow or mesh or sharded"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site's sources are the README, docs/ and notebooks/. Any warning fails the build.
docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cesjax needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/installed

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	touch $@ .venv/installed

$(NEWEST)/installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --upgrade -e '.[dev]' jax jaxlib
	touch $@
