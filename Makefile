PYTHON ?= python3
BIN := .venv/bin
NEED_DATA = $(if $(DATA),"$(DATA)",$(error give the folder of the public data, as in DATA=~/data))

.PHONY: setup demo test lint lint-page accuracy finishing robustness benchmark

demo: setup
	$(BIN)/hqrf demo

setup: .venv/.installed

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hqrf needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@

test: setup
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The pages' scripts. Only this needs Node.
lint-page:
	npx --yes @biomejs/biome@2.6.12 ci --error-on-warnings
	npx --yes --package typescript@7.1.2 tsc --project .

accuracy: setup
	$(BIN)/python scripts/accuracy.py $(NEED_DATA)

finishing: setup
	$(BIN)/python scripts/finishing.py $(NEED_DATA)
	$(BIN)/python scripts/strokes.py $(NEED_DATA)

robustness: setup
	$(BIN)/python scripts/robustness.py $(NEED_DATA)

benchmark: setup
	$(BIN)/python scripts/benchmark.py $(NEED_DATA) $(PARTS)

include scripts/reproduce.mk
