PYTHON ?= python3
BIN := .venv/bin
# The real CuPy and cuML, on a driver whose device is the CPU.
CUPY_BIN := .venv-cupy/bin
SIMULATED := $(CUPY_BIN)/python -m tests.driver
# The tools are installed without bytecode, so Python must be free to keep it at first import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-cupy lint bench bench-gpu

demo: .venv/product
	$(BIN)/gpufc demo demo

test: .venv/tools
	$(BIN)/pytest -n 2 --dist worksteal

test-cupy: .venv-cupy/tools
	$(SIMULATED) pytest -n 2 --dist worksteal -m cuda $(ARGS)

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/tools
	$(BIN)/python -m benchmarks $(ARGS)

bench-gpu: .venv-cupy/tools
	$(SIMULATED) python -m benchmarks.gpu_share $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/tools: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/product

$(CUPY_BIN)/python:
	$(PYTHON) -m venv .venv-cupy

# The driver is built against headers that only nvcc's package has.
.venv-cupy/tools: pyproject.toml constraints.txt | $(CUPY_BIN)/python
	$(CUPY_BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt \
		--editable '.[cuda12,dev]' nvidia-cuda-nvcc-cu12
	touch $@
