# Each target sets up what it needs in .venv. `make test DATA=folder` adds the published instances.
PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv/oldest
PYTEST = -m pytest -n auto --maxprocesses 4 --dist worksteal $(if $(DATA),--data=$(DATA))

.PHONY: demo test test-oldest install-oldest lint bench-setup
demo: .venv/with-plot
	$(BIN)/python examples/demo.py

test: .venv/with-test
	$(BIN)/python $(PYTEST)

# The same tests, with every dependency at its declared lower bound. Their wheels need Python 3.11.
test-oldest: install-oldest
	$(OLDEST)/bin/python $(PYTEST)

install-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python .ci/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt --editable ".[test]"

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench-setup: .venv/with-bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
