PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test docs notebooks figures

demo: .venv/examples.installed
	$(BIN)/python examples/sparse_logistic_regression.py

test: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2

docs: .venv/docs.installed
	$(BIN)/python -m docs.site.build

notebooks: .venv/docs.installed
	$(BIN)/python -m docs.site.notebooks

# skfolio needs cvxpy-base, which may write an older CVXPY over ours.
figures: .venv/benchmark.installed
	$(BIN)/pip install --quiet --force-reinstall --no-deps cvxpy
	$(BIN)/python -m benchmarks.figures

.venv/%.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
