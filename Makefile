# Every target sets up what it needs in .venv. `make PYTHON=python3.12 test` picks the interpreter.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks wheel-check bench clean

demo: $(VENV)/.core
	$(BIN)/capacity check example:three-users
	@echo
	$(BIN)/capacity margin example:three-users
	@echo
	$(BIN)/simulate validate example:three-users --seed 1

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -rfEs -n 2 --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/execute.py

wheel-check:
	.ci/check-install $(PYTHON)

bench: $(VENV)/.core
	$(BIN)/python -m benchmarks.methods

clean:
	rm -rf $(VENV) build dist

$(VENV)/.core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.notebooks: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
