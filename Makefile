PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

DEMO := build/demo
KERNEL_TESTS := tests/kernels

.PHONY: demo test quick times coverage lint docs figures benchmark

demo: $(VENV)/all
	mkdir -p $(DEMO)
	$(BIN)/mslt-xr example survey -o $(DEMO)/survey.csv
	$(BIN)/mslt-xr fit $(DEMO)/survey.csv -o $(DEMO)/fit.nc --formula "age + sex" \
		--at age=65:109,110+ \
		--move healthy disabled --move disabled healthy --move healthy dead --move disabled dead \
		--weights weight --cluster psu --survey-strata stratum
	$(BIN)/mslt-xr build $(DEMO)/fit.nc -o $(DEMO)/table.nc --model continuous_time \
		--entry-age 65 --draws 200 --seed 1
	$(BIN)/mslt-xr report $(DEMO)/table.nc -o $(DEMO)/report.html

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

benchmark: $(VENV)/test
	$(BIN)/pip install -q jact
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/all $(VENV)/test $(VENV)/lint $(VENV)/docs: $(VENV)/%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[all,$*]"
	touch $@
