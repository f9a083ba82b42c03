PYTHON ?= python3
BIN := .venv/bin
# The newest for which every dependency has a wheel: dm-tree, which TFP needs, has none for 3.15.
NEWEST ?= 3.14

# Tests spend most of their time compiling, so their processes share compiled code.
CACHE := JAX_COMPILATION_CACHE_DIR=$${JAX_COMPILATION_CACHE_DIR:-$(CURDIR)/build/compiled} \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.1
# What leans most on other libraries, and the numerics, here with XLA's optimisations on.
OLDEST := $(addprefix tests/,released reading margins plot cli space numerics test_datasets.py \
	models/test_densities.py likelihood/test_likelihood.py fitting/test_fitting.py \
	bayes/test_composing.py bayes/test_posterior_result.py)

.PHONY: demo test test-slow test-oldest test-newest lint wheel docs examples

demo: .venv/installed
	$(BIN)/maxjax demo

test: .venv/installed-dev
	$(CACHE) JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/installed-dev
	$(CACHE) $(BIN)/pytest -n 2 --dist worksteal -m slow

test-oldest: build/oldest/installed
	$(CACHE) build/oldest/bin/pytest -n 2 --dist loadfile -m "not slow" $(OLDEST)

test-newest: build/newest/installed
	$(CACHE) JAX_DISABLE_MOST_OPTIMIZATIONS=1 build/newest/bin/pytest -n 2 --dist loadfile -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/installed-dev
	rm -rf dist
	$(BIN)/python -m build --wheel
	$(BIN)/python -m zipfile --list dist/*.whl | grep maxjax/py.typed
	set -e; clean=$$(mktemp -d); trap 'rm -rf "$$clean"' EXIT; \
	$(PYTHON) -m venv "$$clean"; "$$clean/bin/pip" install --quiet dist/*.whl; \
	(cd "$$clean"; bin/maxjax demo); \
	"$$clean/bin/pip" install --quiet "$$(ls dist/*.whl)[files,maps]"; \
	READER_PYTHON="$$clean/bin/python" $(BIN)/pytest -n 2 tests/test_docs.py -k "runs and tutorials"

docs: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build

examples: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" python -m tools.examples

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed

build/newest/installed: pyproject.toml
	micromamba create --yes --quiet --prefix "$(CURDIR)/build/newest" --channel conda-forge python=$(NEWEST) pip
	build/newest/bin/pip install --quiet --editable ".[dev]"
	touch $@

build/oldest/installed: pyproject.toml
	$(PYTHON) -m venv build/oldest
	grep -oE '"[^" ]+>=[^"]+"' $< | tr -d '"' | sed -E 's/(\[.*\])?>=/==/' > build/oldest/pins.txt
	build/oldest/bin/pip install --quiet --constraint build/oldest/pins.txt --editable ".[dev]"
	touch $@
