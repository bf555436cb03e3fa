# Each target installs what it needs into VENV. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4
# An older wheel is taken before a newer source release: heyoka's source needs C++ libraries to build.
INSTALL := $(BIN)/python -m pip install -q --prefer-binary -e

.PHONY: demo test test-notebooks test-slow notebooks docs pictures bench gpu-model

demo: $(VENV)/base
	$(BIN)/gltgjax run mars --out build/demo

test: $(VENV)/dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(PYTEST) --dist loadfile -m "not slow" --ignore tests/test_notebooks.py $(TESTS)

test-notebooks: $(VENV)/dev
	$(PYTEST) tests/test_notebooks.py

test-slow: $(VENV)/dev
	$(PYTEST) --dist loadfile -m slow $(TESTS)

# Runs the notebooks at their full size, and stores their figures in them.
notebooks: $(VENV)/dev
	GLTGJAX_QUIET=1 $(BIN)/python notebooks/renew.py notebooks/*.ipynb

# Builds build/docs/index.html afresh. Any warning, such as for a broken link or anchor, is an error.
docs: $(VENV)/docs
	$(BIN)/sphinx-build -q -E -W -d build/doctrees docs build/docs

# Runs the README's example and the tutorial, and draws docs/images from their results.
pictures: $(VENV)/base
	$(BIN)/python -m docs.pictures

bench: $(VENV)/bench
	$(BIN)/python -m benchmarks

# Compiles for an H100, and needs none. JAX's CUDA plugin warns without a GPU, so it gets its own environment.
gpu-model:
	$(MAKE) VENV=$(VENV)/gpu $(VENV)/gpu/gpu-model
	$(VENV)/gpu/bin/python -m benchmarks.gpu_model

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/dev $(VENV)/docs $(VENV)/bench $(VENV)/gpu-model: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[$(@F)]'
	@touch $@
