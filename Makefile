# Each target sets up what it needs, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := CMakeLists.txt $(shell find kernels -type f)
CXX_FILES := $(shell find kernels tests -name '*.cu*' -o -name '*.h' -o -name '*.cpp')

# Or each process of a test or a benchmark would compile the package anew, as no installed one does.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test gpu-check lint format bench bench-targets kernel-report gpu-faults

demo: $(VENV)/built
	$(BIN)/gpufilt demo

test: $(VENV)/dev $(VENV)/built
	$(BIN)/pytest -q -n auto --dist worksteal $(ARGS)

# CUDA=12 for a driver that is older than CUDA 13. The two CuPy wheels cannot share an environment.
CUDA ?= 13
GPU_VENV := $(VENV)-cuda$(CUDA)

gpu-check: $(GPU_VENV)/built
	$(GPU_VENV)/bin/pytest -q --real-gpu $(ARGS)
	$(GPU_VENV)/bin/gpufilt doctor

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)

format: $(VENV)/dev
	$(BIN)/ruff check --fix-only -q .
	$(BIN)/ruff format -q .
	$(BIN)/clang-format -i $(CXX_FILES)

# On a machine with a GPU, the harness runs where CuPy has its CUDA libraries, and cuCIM.
BENCH_VENV := $(if $(shell nvidia-smi -L 2>/dev/null | grep GPU),$(GPU_VENV),$(VENV))
bench: $(BENCH_VENV)/bench
	$(BENCH_VENV)/bin/python -m bench run $(ARGS)

bench-targets: $(VENV)/dev $(VENV)/built
	$(BIN)/pytest -q --benchmark-quiet bench/targets $(ARGS)

kernel-report: $(VENV)/dev $(VENV)/built
	$(BIN)/python -m bench.kernel_report $(ARGS)

gpu-faults: $(VENV)/dev $(VENV)/built
	$(BIN)/python -m tests.seeded_faults $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# The build folder is kept, so that only changed kernels are compiled again.
$(VENV)/built: pyproject.toml $(KERNELS) | $(BIN)/pip
	$(BIN)/pip install -q scikit-build-core
	$(BIN)/pip install -q --no-build-isolation -e . --config-settings=build-dir=build/cmake
	touch $@

$(VENV)/dev: pyproject.toml | $(VENV)/built
	$(BIN)/pip install -q --no-build-isolation -e '.[dev]' --config-settings=build-dir=build/cmake
	touch $@

$(VENV)/bench: $(VENV)/built
	$(BIN)/pip install -q --no-build-isolation -e '.[bench]' --config-settings=build-dir=build/cmake
	touch $@

$(GPU_VENV)/built: pyproject.toml $(KERNELS)
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install -q -e '.[cuda$(CUDA),test]'
	touch $@

$(GPU_VENV)/bench: $(GPU_VENV)/built
	$(GPU_VENV)/bin/pip install -q cucim-cu$(CUDA) || echo "cuCIM did not install, and is left out"
	touch $@
