PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench battery pictures campaign

demo: $(VENV)/has-examples
	$(BIN)/python -m examples.solar

battery: $(VENV)/has-examples
	$(BIN)/python -m examples.battery

pictures: demo battery
	cp out/solar.png out/battery.png out/battery_day.png docs/

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(TESTS)

lint: $(VENV)/has-lint $(VENV)/has-examples
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks --output docs

campaign: $(VENV)/has-test
	$(BIN)/python -m tests.campaign

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
