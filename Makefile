# Each target makes what it needs in .venv. Only Python 3.11 to 3.14 and make have to be there.

IS_SUPPORTED := import sys; assert (3, 11) <= sys.version_info[:2] <= (3, 14)
PYTHON ?= $(shell for python in python3.11 python3.12 python3.13 python3.14 python3; do \
	$$python -c '$(IS_SUPPORTED)' 2>/dev/null && break; done; echo $$python)
SCENARIO ?= smart-metering

BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# mypy and editors can follow only the strict editable install, a tree of links under build/.
LINK := $(INSTALL) --no-build-isolation --config-settings editable_mode=strict --editable
# Folders are listed too, so that a deleted or renamed file counts as a change.
SOURCES := $(shell find app actors core deploy protocol -name __pycache__ -prune -o -print)

# A .venv that another Python made, or that was left half made, is made again.
UNUSABLE := $(shell $(BIN)/python -c '$(IS_SUPPORTED); import pip' 2>/dev/null || echo unusable)

# A file's tests share clusters. tests/conftest.py puts the slowest files first.
PARALLEL := -n 2 --dist loadfile --no-loadscope-reorder
LOWEST := .venv/lowest
# What reads users' files, what computes, and all that starts Ray or talks to a broker. A job
# submitted to Ray needs ray[default].
LOWEST_TOPICS := capture command_line figure scenario stored table trace unit user_polic written
LOWEST_TESTS := tests/core tests/protocol tests/deploy tests/actors/test_ray_backend.py \
	$(wildcard $(LOWEST_TOPICS:%=tests/app/test_%*.py))

.PHONY: run test lint docs bench soak test-cluster test-kernel test-lowest clean unusable
.NOTPARALLEL:

run: .venv/linked
	$(BIN)/m2msched run $(SCENARIO)

test: .venv/dev .venv/linked
	$(BIN)/pytest $(PARALLEL)

lint: .venv/dev .venv/linked
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict -p m2msched
	$(BIN)/lint-imports

docs: .venv/dev
	$(BIN)/mkdocs build

bench: .venv/dev .venv/linked
	$(BIN)/python -m benchmarks

soak: .venv/dev .venv/linked
	$(BIN)/pytest -m soak

test-kernel: .venv/dev .venv/linked
	$(BIN)/pytest -m kernel -rs

test-cluster: .venv/dev .venv/linked
	$(BIN)/pytest -m cluster -rs

# The published schemas are the pinned Pydantic's, and the KubeRay job names the pinned Ray.
test-lowest: .venv/made
	$(BIN)/python -m venv --clear $(LOWEST)
	sed -n '/^dependencies = /,/^]/s/^ *"\([^>]*\)>=\([^,;"]*\).*/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check \
		-r $(LOWEST)/pins.txt 'ray[default]' --editable '.[test]'
	PYTHONDONTWRITEBYTECODE= NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest $(PARALLEL) \
		$(LOWEST_TESTS) --ignore tests/deploy/test_compose.py -m 'not kernel and not soak' \
		-k 'not published_schema_is_current and not job_asks_for_our_ray'

clean:
	rm -rf .venv build dist *.egg-info .hypothesis .*_cache
	find . -name __pycache__ -prune -exec rm -r {} +

.venv/made: pyproject.toml constraints.txt $(UNUSABLE)
ifdef UNUSABLE
	@$(PYTHON) -c '$(IS_SUPPORTED)' 2>/dev/null || { \
		echo "m2msched needs Python 3.11 to 3.14, but $(PYTHON) is $$($(PYTHON) -V 2>/dev/null || echo missing)."; \
		echo "Install one, or name it: make PYTHON=/path/to/python3.11"; exit 1; } >&2
	$(PYTHON) -m venv --clear .venv
endif
	$(INSTALL) --upgrade setuptools
	@touch $@

.venv/dev: .venv/made
	$(LINK) '.[dev]'
	@touch $@

# Pip compiles no editable install. Where Python may not write bytecode, every process would.
.venv/linked: .venv/made $(SOURCES)
	$(LINK) .
	$(BIN)/python -m compileall -q build/__editable__.*
	@touch $@
