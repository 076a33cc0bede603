PYTHON ?= python3
BIN := .venv/bin
CUDA ?= cuda12
CUDA_VENV ?= build/venv-$(CUDA)

.PHONY: install demo data test test-cuda lint docs docs-pages docs-tutorial signatures clean

install: .venv/installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gaiaphase needs Python 3.11 or newer; try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.[dev]'
	touch .venv/installed .venv/installed-docs $@

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch .venv/installed $@

demo: .venv/installed
	$(BIN)/gaiaphase demo

data: .venv/installed
	$(BIN)/python -m tests.support.real_data

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses=2 --dist=loadfile

# An environment of its own, since dask-cuda pins Dask and the CUDA libraries take gigabytes.
$(CUDA_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(CUDA_VENV)
	$(CUDA_VENV)/bin/python -m pip install --quiet --no-compile --editable '.[$(CUDA)]' \
		array-api-strict hypothesis pytest
	touch $@

test-cuda: $(CUDA_VENV)/installed
	$(CUDA_VENV)/bin/python -c 'import cupy, dask_cuda'
	OPENBLAS_NUM_THREADS=1 $(CUDA_VENV)/bin/pytest tests/wavelet/test_cuda_names.py \
		tests/wavelet/test_backend.py tests/compute/test_gpus.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in build/site. Ruff must be on the PATH to lay out the signatures.
docs: .venv/installed-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

# The pages of commands and settings, which a test compares with the code.
docs-pages: .venv/installed
	$(BIN)/python -m docs.tools.generated

# The tutorial's pictures and printed output.
docs-tutorial: .venv/installed
	$(BIN)/python -m docs.tools.run_tutorial

# The list of kernels that idle workers compile ahead.
signatures: .venv/installed
	$(BIN)/python -m benchmarks.speed.compilation --renew-signatures

clean:
	rm -rf .venv gaiaphase-demo build dist
