PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint bench soak

demo: $(VENV)/.installed
	$(BIN)/bms-sim demo $(ARGS)

test: MARKS := not slow
test-slow: MARKS := slow

# Compiled once here, or each worker and each command that the tests start would do it again.
test test-slow: $(VENV)/.installed-test
	$(BIN)/python -m compileall -q bms_daemon drivers simulators
	$(BIN)/python -c "from bms_daemon.estimation import warm_up; warm_up()"
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 4 --dist worksteal -m "$(MARKS)" $(ARGS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench: $(VENV)/.installed-test
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(ARGS)

soak: $(VENV)/.installed-test
	BMS_SOAK=1 $(BIN)/pytest -m soak -s --timeout 1800 $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test]"
	touch $@

$(VENV)/.installed-lint: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test,lint]"
	touch $@
