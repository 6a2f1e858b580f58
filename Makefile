PYTHON ?= python3
BIN := .venv/bin
# For `make bench` and `make sealed`: a folder of data sets.
DATA ?= ../shared/data

.PHONY: demo test lint bench sealed schema demo-adapter

demo: .venv/installed
	$(BIN)/triggerscan demo

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

SEALED := $(BIN)/triggerscan bench zoos/sealed --data-dir $(DATA) --out zoos/results/sealed
RANGE := $(BIN)/triggerscan bench zoos/range --data-dir $(DATA) --out zoos/results/range

sealed: .venv/installed
	$(BIN)/triggerscan zoo benchmarks/manifests/sealed.json --data-dir $(DATA) --out zoos/sealed
	$(SEALED) --find-base
	$(SEALED) --find-base --samples 500
	$(SEALED) --find-base --train
	for file in zoos/results/sealed/training/*; do $(BIN)/triggerscan audit $$file; [ $$? != 2 ] || exit 2; done
	$(SEALED) --no-base
	$(SEALED) --no-base --samples 500
	$(BIN)/triggerscan bench --out zoos/results/sealed --table zoos/sealed.jsonl
	$(BIN)/triggerscan stages zoos/sealed.jsonl

bench: .venv/installed
	$(BIN)/triggerscan zoo benchmarks/manifests/range.json --data-dir $(DATA) --out zoos/range
	$(BIN)/triggerscan zoo benchmarks/manifests/kinds.json --data-dir $(DATA) --out zoos/range --only 'labels-1-[1c]*'
	$(RANGE)
	$(RANGE) --no-base
	$(BIN)/triggerscan bench --out zoos/results/range --table zoos/range.jsonl
	$(BIN)/triggerscan stages zoos/range.jsonl --refit

schema: .venv/installed
	$(BIN)/python -c "import json, triggerscan as t; print(json.dumps(t.Report.model_json_schema(), indent=1))" > docs/report.schema.json

demo-adapter: .venv/installed
	$(BIN)/python tools/build_demo.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
