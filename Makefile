PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard tracker/kernels/*.py tracker/models/*.py)

.PHONY: demo test lint install

demo: install
	$(BIN)/tracker demo $(ARGS)

test: .venv/dev .venv/kernels
	$(BIN)/python -m tests.compile_kernels
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/base .venv/kernels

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

# numba's cache notices a change to a kernel's own file, but not to a step that it inlines from another.
.venv/kernels: $(KERNELS) | $(BIN)/python
	@find tracker sim -name '*.nb[ic]' -delete
	@touch $@
