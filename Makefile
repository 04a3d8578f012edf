PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

DEMO := build/demo

.PHONY: demo test lint docs figures benchmark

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
