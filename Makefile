PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test install lint

# Combine the example's eight subset posteriors on an embedded Ray.
demo: .venv/installed
	$(BIN)/raybary combine examples/randhie/subsets/*.csv --likelihood powered \
		--reference examples/randhie/full.parquet --backend ray --out results/demo --overwrite

test: .venv/installed-for-tests
	$(BIN)/pytest

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# After this, no other target needs a network.
install: .venv/installed-for-tests

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch .venv/installed $@
