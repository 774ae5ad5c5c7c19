# Each target makes what it needs in .venv. Only Python 3.11 and make have to be there.

PYTHON ?= $(shell python3.11 -V >/dev/null 2>&1 && echo python3.11 || echo python3)
SCENARIO ?= smart-metering

BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# mypy and editors can follow only the strict editable install, a tree of links under build/.
LINK := $(INSTALL) --no-build-isolation --config-settings editable_mode=strict --editable
# Folders are listed too, so that a deleted or renamed file counts as a change.
SOURCES := $(shell find app actors core deploy protocol -name __pycache__ -prune -o -print)

.PHONY: run test lint bench soak test-cluster clean
.NOTPARALLEL:

run: .venv/linked
	$(BIN)/m2msched run $(SCENARIO)

test: .venv/dev .venv/linked
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/dev .venv/linked
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict -p m2msched
	$(BIN)/lint-imports

bench: .venv/dev .venv/linked
	$(BIN)/python -m benchmarks

soak: .venv/dev .venv/linked
	$(BIN)/pytest -m soak

test-cluster: .venv/dev .venv/linked
	$(BIN)/pytest -m cluster

clean:
	rm -rf .venv build dist *.egg-info .hypothesis .*_cache
	find . -name __pycache__ -prune -exec rm -r {} +

.venv/made: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --upgrade setuptools
	@touch $@

.venv/dev: .venv/made
	$(LINK) '.[dev]'
	@touch $@

.venv/linked: .venv/made $(SOURCES)
	$(LINK) .
	@touch $@
