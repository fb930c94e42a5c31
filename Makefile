PYTHON ?= python3
BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-bounds lint install

demo: install
	$(BIN)/tracker demo $(ARGS)

# With ARGS, only the tests that they choose.
test: .venv/dev $(if $(ARGS),,test-bounds)
	$(BIN)/python -m tests.compile_kernels
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(ARGS)

# Random sequences of operations, with every array access checked. MINUTES=20 keeps drawing new ones.
test-bounds: .venv/dev
	$(ONE_THREAD) NUMBA_BOUNDSCHECK=1 TRACKER_TEST_MINUTES=$(MINUTES) $(BIN)/python -m pytest -q \
		tests/tracking/test_sequences.py tests/kernels/test_bounds.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: .venv/base

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv"
	$(BIN)/python -m pip install -q --disable-pip-version-check -c constraints.txt -e .
	@touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, with the test tools"
	$(BIN)/python -m pip install -q --disable-pip-version-check -c constraints.txt -e '.[cluster,dev]'
	@touch $@ .venv/base
