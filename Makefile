PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Without a system C++ compiler, the compiled backend uses the one in the `compiler` extra.
RUN_EXTRAS := $(if $(shell command -v c++ || command -v g++ || command -v clang++),,[compiler])

.PHONY: run test lint test-kernels dev

run: $(VENV)/.run
	$(BIN)/raresim run ou

test: dev
	$(BIN)/pytest -n auto --dist worksteal -q

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every CUDA kernel of every catalog model and method, for every architecture.
test-kernels: dev
	RARESIM_ALL_KERNELS=1 $(BIN)/pytest -n auto --dist worksteal -q tests/backends/cuda/test_compile.py

dev: $(VENV)/.dev

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(RUN_EXTRAS)"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.run
