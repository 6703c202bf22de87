# Each target sets up what it needs in .venv, from pinned versions.
PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin

.PHONY: demo test quick test-laws test-clients test-deployed test-lowest test-newest check bench lock

demo: .venv/.runtime
	$(BIN)/bonusmalus serve --demo --port $(PORT)

# A worker takes a whole file, so that the file's fixtures are made once. tests/schedule.py sets the order.
PYTEST := $(BIN)/pytest --numprocesses auto --dist loadfile --no-loadscope-reorder

test: .venv/.dev
	$(PYTEST) --maxprocesses 4 $(TESTS)

quick: .venv/.dev
	$(PYTEST) --maxprocesses 2 --quick $(TESTS)

test-laws: .venv/.dev
	$(BIN)/pytest tests/end_to_end/laws.py

test-clients: .venv/.dev .venv/clients/.installed
	$(BIN)/pytest tests/end_to_end/clients/generate.py

test-deployed: .venv/.deployed
	$(PYTEST) --maxprocesses 3 tests/service/deployed

# The oldest and the newest versions that pyproject.toml allows, Python's too, each in an environment of its own.
PYTHON_lowest ?= $(BIN)/python
PYTHON_newest ?= python3.15
test-lowest test-newest: test-%: .venv/%/.installed
	$(PYTEST:$(BIN)/%=.venv/$*/bin/%) --maxprocesses 4 $(TESTS)

check: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(BENCH)

# Pins the versions again, after a change to pyproject.toml. It needs uv.
COMPILE := uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate pyproject.toml
lock:
	$(COMPILE) --all-extras --group dev --group deployed --group bench -o requirements/bench.txt
	$(COMPILE) --extra dask --extra formats --group dev -c requirements/bench.txt -o requirements/dev.txt
	$(COMPILE) --all-extras --group dev --group deployed -c requirements/bench.txt -o requirements/deployed.txt
	$(COMPILE) -c requirements/bench.txt -o requirements/runtime.txt
	$(COMPILE) --all-extras --resolution lowest-direct | $(COMPILE) --all-extras --group dev -c - -o requirements/lowest.txt
	$(COMPILE:3.11=3.15) --all-extras --group dev --upgrade -o requirements/newest.txt
	$(COMPILE:pyproject.toml=) --group clients -o requirements/clients.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 16) else "Python 3.11 to 3.15 is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.%: requirements/%.txt pyproject.toml | $(BIN)/python
	@echo "Installing the pinned dependencies into .venv; this is done once."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r $<
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --editable .
	@touch $@

.venv/lowest/.installed .venv/newest/.installed: .venv/%/.installed: requirements/%.txt pyproject.toml | $(BIN)/python
	$(PYTHON_$*) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-deps --editable .
	@touch $@

# The generators of clients have an environment of their own, since their pins conflict with ours.
.venv/clients/.installed: requirements/clients.txt $(wildcard tests/end_to_end/clients/package*.json) | $(BIN)/python
	$(BIN)/python -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	cp $(filter %.json,$^) $(@D)
	npm ci --prefix $(@D) --ignore-scripts --no-audit --no-fund
	@touch $@
