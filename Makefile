# Every target sets up what it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCH_DIR ?= scratch
SELECTION = --scratch $(BENCH_DIR) $(if $(ONLY),--only $(ONLY))
# Each worker takes runs of neighbouring tests, which share fixtures, and neither idles at the end.
PARALLEL := -n 2 --dist worksteal
PYTEST := $(BIN)/python -m pytest $(PARALLEL)
# A path through every layer. Keep it under a minute on two cores.
QUICK := $(addprefix tests/,maths designs api/test_cur.py cur/test_algorithm_1.py \
	storage/records/test_stored_formats.py index/test_index.py storage/test_stored.py \
	test_stored_results.py test_docstrings.py test_errors.py)
QUICK_READERS := $(addprefix tests/readers/,test_opening.py test_numpy_files.py test_text.py)
# For other versions of the libraries, on which the readers depend most.
STACK := -q -m "not slow" $(QUICK) tests/readers tests/api/test_new_rows.py \
	tests/execution/test_dask_internals.py
LOWEST := $(VENV)-lowest

.PHONY: demo quick stack test coverage lowest lint hooks docs outputs bench compare clean

demo: $(VENV)/.demo
	$(BIN)/blockcur demo

quick: $(VENV)/.test
	$(PYTEST) -q -m "not slow" $(QUICK) $(QUICK_READERS)

# With PYTHON= and VENV=, this tries another Python and the libraries that it resolves to.
stack: $(VENV)/.test
	$(PYTEST) $(STACK)

test: $(VENV)/.test
	$(PYTEST)

coverage: $(VENV)/.test
	$(PYTEST) --cov --cov-report term --cov-report html

# The oldest release of each library that pyproject.toml allows, in an environment of its own.
lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(LOWEST)/bin/python \
		--resolution lowest-direct --only-binary :all: -r pyproject.toml --extra test
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --no-deps --editable .
	$(LOWEST)/bin/blockcur demo
	$(LOWEST)/bin/python -m pytest $(PARALLEL) $(STACK)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

hooks: $(VENV)/.lint
	$(BIN)/pre-commit install

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --builder html --fresh-env --fail-on-warning --quiet docs docs/_build
	@echo "Open docs/_build/index.html"

# Runs the guides and the tour, and stores what they print and draw in their pages.
outputs: $(VENV)/.test
	$(BIN)/python -m tests.examples.refresh

# ONLY names workloads or groups. PAGE=docs/benchmarks.md also writes the tables there.
# adelie asks for NumPy 1, though it works with 2.
bench: $(VENV)/.bench
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps "adelie>=1.1.52"
	$(BIN)/python -m benchmarks.suite $(SELECTION) $(if $(PAGE),--page $(PAGE))

# Races the working tree against the commit BASE, by default the last release.
compare: $(VENV)/.bench
	$(BIN)/python -m benchmarks.compare $(SELECTION) $(if $(BASE),--base $(BASE))

clean:
	rm -rf $(VENV) $(LOWEST) scratch docs/_build dist htmlcov .coverage

# uv resolves the S3 packages' tight pins in seconds, where pip can search for many minutes.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable ".[$*]"
	@touch $@
