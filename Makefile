PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -n 2 --dist worksteal -q --durations=12
OLDEST := jax==0.7.2 numpy==2.0.2 pandas==2.2.2 arviz==0.22.0

# pip compiles no bytecode here, so Python must keep its own, or every process pays seconds to import JAX.
unexport PYTHONDONTWRITEBYTECODE

# Test processes share what they compile, and a later run finds it again, even in a fresh clone.
CHECKS := test test-all test-long test-studies test-pages test-oldest notebooks
$(CHECKS): export JAX_COMPILATION_CACHE_DIR ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/jaxbridge-tests
$(CHECKS): export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS ?= 0.05
$(CHECKS): export OPENBLAS_NUM_THREADS ?= 1

# Most of the tests' time is compilation. Where XLA knows these flags they halve it, though the programs then run slower.
# tests/conftest.py adapts the effort to each test.
QUICK_XLA := --xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 \
	--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1 \
	--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_slp_vectorizer=1
QUICKLY = XLA_FLAGS="$(shell XLA_FLAGS="$(QUICK_XLA)" $(BIN)/python -c "import jax; jax.devices()" 2>/dev/null && echo $(QUICK_XLA))"

.PHONY: demo $(CHECKS) check-release lint docs gallery paper bench gpu-check gpu-audit install-check

demo: .venv/with-base
	$(BIN)/jaxbridge demo

test: .venv/with-dev
	$(QUICKLY) $(BIN)/python $(PYTEST)

test-all: .venv/with-dev
	$(QUICKLY) $(BIN)/python $(PYTEST) -m "not study and not pages"

test-long: .venv/with-dev
	$(QUICKLY) $(BIN)/python $(PYTEST) -m long

test-studies: .venv/with-dev
	$(BIN)/python $(PYTEST) -m study

test-pages: .venv/with-dev
	$(BIN)/python $(PYTEST) -m pages

# SELECT="-m oldest" runs the quick subset.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python $(PYTEST) $(SELECT)

# What a release needs besides .ci/run and install-check. Two CPU cores take far longer over gpu-check than a GPU's host.
check-release: test-pages gpu-audit
	JAXBRIDGE_SMALL=1 $(MAKE) notebooks
	$(MAKE) test-oldest SELECT="-m oldest"
	$(MAKE) gpu-check PYTHON=$(BIN)/python FLAGS="--minutes 40"

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/with-dev
	$(BIN)/python -m docs.builder

# JAXBRIDGE_SMALL=1 runs them at small sizes.
notebooks: .venv/with-dev
	$(BIN)/python notebooks/run.py

gallery: .venv/with-dev
	$(BIN)/python notebooks/run.py --store

paper: .venv/with-base
	$(BIN)/python bench/paper.py

# PARTS="speed methods" runs some of them.
bench: .venv/with-bench
	$(BIN)/python bench/run.py $(PARTS)

# Installs nothing: PYTHON must have JAX and the library's other dependencies.
gpu-check:
	$(PYTHON) bench/gpu_check.py $(FLAGS)

# Needs Linux, but no GPU. FLAGS=--one-round is quicker, and holds the same limits.
gpu-audit: .venv/cuda/ready
	PYTHONPATH=.venv/cuda PATH="$(CURDIR)/.venv/cuda/nvidia/cu13/bin:$$PATH" JAX_PLATFORMS=cpu $(BIN)/python bench/gpu_audit.py $(FLAGS)

# XLA's compiler for CUDA, apart from the other packages, so that nothing else looks for a GPU.
.venv/cuda/ready: .venv/with-base
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/pip install -q --no-compile --no-deps --upgrade --target .venv/cuda \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version "nvidia-cuda-nvcc==13.0.*" "nvidia-nvvm==13.0.*"
	touch $@

# FLAGS="--source git --jax 0.7.2" chooses how. By default it is a wheel, and the newest JAX that PYTHON can run.
install-check:
	$(PYTHON) .ci/install_check.py $(FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e ".$(if $(filter base,$*),,[$*])"
	touch $@

.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q --no-compile $(OLDEST) -e ".[test]"
	touch $@
