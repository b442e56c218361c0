# Each target makes the virtual environment that it needs. Choose the interpreter with PYTHON=...
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo dev test test-all lint notebooks docs clean

demo: $(VENV)/has-core
	$(BIN)/lossbayes vine --example medical-costs --seed 1 --report demo-report.html

dev: $(VENV)/has-dev
	$(BIN)/python scripts/link_package.py
	@echo "Point your editor at $(BIN)/python. To check each commit: $(BIN)/pre-commit install"

test: $(VENV)/has-test
	$(PYTEST) -m "not slow" $(TESTS)

test-all: $(VENV)/has-test
	$(PYTEST) $(TESTS)

# mypy cannot follow an editable install, so it checks a copy.
lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build $(VENV)/typed
	$(INSTALL) --no-deps --target $(VENV)/typed .
	rm -rf build
	cd $(VENV)/typed && ../bin/mypy --config-file "$(CURDIR)/pyproject.toml" --cache-dir ../mypy -p lossbayes

notebooks: $(VENV)/has-notebooks
	$(BIN)/python scripts/run_notebooks.py $(NOTEBOOKS)

# Any warning fails the build, and a broken link is one. Open site/index.html afterwards.
docs: $(VENV)/has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs --doctree-dir $(VENV)/doctrees . site

clean:
	rm -rf $(VENV) build site docs/reference *.egg-info demo-report.html

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "lossbayes needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

# The version is in api/__init__.py, and the dev extra holds the others.
$(VENV)/has-%: pyproject.toml api/__init__.py | $(BIN)/python
	$(INSTALL) --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@ $(if $(filter dev,$*),$(addprefix $(VENV)/has-,core test lint notebooks docs))
