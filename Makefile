PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BOUNDED := tests/tracking/test_sequences.py tests/kernels/test_bounds.py
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# The tests start hundreds of processes, and without bytecode each would parse the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-suite kernels test-bounds test-sample lint install

demo: install
	$(BIN)/tracker demo $(ARGS)

# With ARGS, only the tests that they choose.
test: $(VENV)/dev
	$(MAKE) --no-print-directory -j2 --keep-going test-suite $(if $(ARGS),,test-bounds)

# Many tests wait on sockets and timers, so three workers keep two cores busy. tests/conftest.py orders the files.
test-suite: kernels
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n 3 --dist loadfile --no-loadscope-reorder \
		$(or $(ARGS),$(addprefix --ignore=,$(BOUNDED)))

kernels: $(VENV)/dev
	$(BIN)/python -m tests.compile_kernels

# Random sequences of operations, with every array access checked. MINUTES=20 keeps drawing new ones.
test-bounds: $(VENV)/dev
	$(ONE_THREAD) NUMBA_BOUNDSCHECK=1 TRACKER_TEST_MINUTES=$(MINUTES) $(BIN)/python -m pytest -q $(BOUNDED)

# The kernels' tests and a replay, for a second Python: make test-sample PYTHON=python3.14 VENV=.venv-3.14
test-sample: $(VENV)/base
	$(BIN)/python -V
	$(BIN)/python -m pip install -q --disable-pip-version-check -c constraints.txt pytest hypothesis
	$(BIN)/tracker replay docs/examples/harbour.csv --out $(VENV)/harbour.jsonl
	$(BIN)/tracker score $(VENV)/harbour.jsonl docs/examples/harbour.truth.csv
	$(ONE_THREAD) $(BIN)/python -m pytest -q -p no:cacheprovider $(addprefix --ignore=,$(BOUNDED)) \
		tests/compiling tests/kernels tests/config tests/service/test_windows.py

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: $(VENV)/base

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV)"
	$(BIN)/python -m pip install -q --disable-pip-version-check -c constraints.txt -e .
	@touch $@

$(VENV)/dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV), with the test tools"
	$(BIN)/python -m pip install -q --disable-pip-version-check --no-compile -c constraints.txt -e '.[cluster,dev]'
	@touch $@ $(VENV)/base
