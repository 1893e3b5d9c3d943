# Each target sets up what it needs, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := CMakeLists.txt $(shell find kernels -type f)
CXX_FILES := $(shell find bench kernels tests -name '*.cu*' -o -name '*.h' -o -name '*.c' -o -name '*.cpp')

# Or each process of a test or a benchmark would compile the package anew, as no installed one does.
unexport PYTHONDONTWRITEBYTECODE

# The build folder is kept, so that only changed kernels are compiled again.
INSTALL := $(BIN)/pip install -q --no-compile --no-build-isolation --config-settings=build-dir=build/cmake
NATIVE_ONLY := --config-settings=cmake.define.GPUFILT_NATIVE_ONLY
PYTEST := $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: demo test test-all test-versions gpu-check lint format generated bench bench-targets kernel-report gpu-faults

demo: $(VENV)/built
	$(BIN)/gpufilt demo

test: $(VENV)/dev $(VENV)/built
	$(PYTEST) -m 'not slow' $(ARGS)

# ARGS='-m slow' runs only what `make test` leaves out of this environment.
test-all: $(VENV)/dev $(VENV)/built
	$(INSTALL) $(NATIVE_ONLY)=OFF -e '.[test-torch]'
	$(PYTEST) $(ARGS)
	$(MAKE) test-versions ARGS=

# The tests of batches, with the newest Python and dependencies and with the oldest.
test-versions: $(VENV)/built
	$(BIN)/python -m tests.other_versions $(VENV)-versions -q -n auto --dist worksteal -m 'not slow' $(ARGS)

# CUDA=12 for a driver that is older than CUDA 13. The two CuPy wheels cannot share an environment.
CUDA ?= 13
GPU_VENV := $(VENV)-cuda$(CUDA)

gpu-check: $(GPU_VENV)/built
	$(GPU_VENV)/bin/pytest -q --real-gpu -m 'not slow' $(ARGS)
	$(GPU_VENV)/bin/gpufilt doctor

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)

format: $(VENV)/dev
	$(BIN)/ruff check --fix-only -q .
	$(BIN)/ruff format -q .
	$(BIN)/clang-format -i $(CXX_FILES)

generated: $(VENV)/dev $(VENV)/built
	$(BIN)/python -m docs.reference
	$(BIN)/python -m docs.stubs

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

$(VENV)/built: pyproject.toml $(KERNELS) | $(BIN)/pip
	$(BIN)/pip install -q scikit-build-core
	$(INSTALL) $(NATIVE_ONLY)=ON -e .
	touch $@

$(VENV)/dev: pyproject.toml | $(VENV)/built
	$(INSTALL) $(NATIVE_ONLY)=ON -e '.[dev]'
	touch $@

$(VENV)/bench: $(VENV)/built
	$(INSTALL) $(NATIVE_ONLY)=ON -e '.[bench]'
	touch $@

$(GPU_VENV)/built: pyproject.toml $(KERNELS)
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install -q $(NATIVE_ONLY)=ON -e '.[cuda$(CUDA),test]'
	touch $@

$(GPU_VENV)/bench: $(GPU_VENV)/built
	$(GPU_VENV)/bin/pip install -q cucim-cu$(CUDA) || echo "cuCIM did not install, and is left out"
	touch $@
