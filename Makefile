PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
STAMP := $(VENV)/.installed

.PHONY: test quick floors demo docs notebooks lint install bench papers

test: $(STAMP)
	$(BIN)/python -m pytest -n auto

quick: $(STAMP)
	$(BIN)/python -m pytest -n auto tests/data tests/posterior tests/partitions

# The lowest versions that pyproject.toml allows. Some have no wheels for Pythons after 3.12.
floors:
	$(PYTHON) -m venv .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install -q --no-compile -r .venv-floors/floors.txt pytest hypothesis
	.venv-floors/bin/python -m pytest -m floors $$(grep -rl --include='*.py' mark.floors tests)

demo: $(STAMP)
	$(BIN)/python -m jaxclust demo $(MODEL) --force

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build
	@echo "Open site/index.html"

# Runs the tutorials at full length, and saves their results in them. ONLY=ppmx runs that one.
notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py $(ONLY)

$(VENV)/.docs $(VENV)/.notebooks: $(VENV)/.%: pyproject.toml | $(STAMP)
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

bench: $(STAMP)
	$(BIN)/python -m pip install -q -e ".[bench]"
	$(BIN)/python -m benchmarks.speed

papers: $(STAMP)
	$(BIN)/python -m pip install -q -e ".[bench]"
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.bareb table_t1
	$(BIN)/python -m benchmarks.ppmx appendix_e table_s1
	$(BIN)/python -m benchmarks.rpc example

lint: $(STAMP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(STAMP)

# Order-only, so that an environment that exists is updated and never rebuilt.
$(STAMP): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install -e ".[test,lint]"
	touch $@

# pip is the last thing that venv writes, so an interrupted set-up is done again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "jaxclust needs Python 3.11 or later, and '$(PYTHON)' is older or missing." >&2; \
		echo "Name a newer one, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; \
		exit 1; }
	$(PYTHON) -m venv $(VENV)
