# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test libraries lint docs examples bench
.PRECIOUS: $(VENV)/with-%

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: $(VENV)/with-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/with-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

libraries: $(VENV)/with-test
	$(BIN)/python -m pytest -m libraries

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/with-docs $(VENV)/with-examples
	$(BIN)/python -m sphinx --fail-on-warning --quiet docs docs/_build

examples: $(VENV)/with-examples
	for script in $(filter-out examples/common.py,$(wildcard examples/*.py)); do \
		$(BIN)/python $$script --quick --output $(VENV)/figures || exit 1; \
	done

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.speed $(PROBLEM)
	$(BIN)/python -m benchmarks.speed --step $(PROBLEM)
	$(if $(PROBLEM),,$(BIN)/python -m benchmarks.scale)
