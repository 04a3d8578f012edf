PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

KERNEL_TESTS := tests/kernels
PLATFORM_TESTS := tests/release tests/archive tests/cli
NO_CLUSTER := -k "not test_cluster and not workers"

.PHONY: demo test quick times coverage lint docs figures notebooks platforms benchmark

demo: $(VENV)/all
	$(BIN)/python examples/demo.py

test: $(VENV)/test
	$(BIN)/pytest -q -n 2

quick: $(VENV)/test
	$(BIN)/pytest -q -n 2 -m "not slow"

times: $(VENV)/test
	$(BIN)/pytest -q -n 2 --record-times

# The kernels are measured as plain Python, which is too slow for any but their own tests.
coverage: $(VENV)/test
	$(BIN)/pytest -q -n 2 --cov --cov-report=
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -q -n 2 --cov --cov-append --cov-report=term:skip-covered \
		--cov-report=html:build/coverage -m "not slow" $(KERNEL_TESTS)

lint: $(VENV)/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env -d build/doctrees docs build/site

figures: $(VENV)/test
	$(BIN)/python -m tests.manual.pages

notebooks: $(VENV)/test
	$(BIN)/python -m tests.manual.notebooks

platforms: export HOST_PYTHON = $(BIN)/python
platforms: $(VENV)/test
	$(BIN)/python -m tests.platforms.requirements macs
	bash tests/platforms/run.sh floors $(PLATFORM_TESTS) tests/manual/test_notebooks.py
	bash tests/platforms/run.sh newest $(PLATFORM_TESTS)
	bash tests/platforms/run.sh windows $(PLATFORM_TESTS) $(NO_CLUSTER)
	bash tests/platforms/run.sh arm tests/release
	bash tests/platforms/run.sh arm tests/archive tests/cli $(NO_CLUSTER) -m "not slow"

benchmark: $(VENV)/test
	$(BIN)/pip install -q jact
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/all $(VENV)/test $(VENV)/lint $(VENV)/docs: $(VENV)/%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[all,$*]"
	touch $@
