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

SEALED := $(BIN)/triggerscan bench zoos/sealed --data-dir zoos/data --out zoos/results/sealed
RANGE := $(BIN)/triggerscan bench zoos/range --data-dir $(DATA) --out zoos/results/range

sealed: .venv/installed
	$(BIN)/python benchmarks/shorten.py $(DATA) 20 zoos/data
	$(BIN)/triggerscan zoo benchmarks/manifests/sealed.json --data-dir zoos/data --out zoos/sealed
	$(SEALED)
	$(SEALED) --samples 500
	$(SEALED) --train
	$(SEALED) --no-base
	$(BIN)/triggerscan bench --out zoos/results/sealed --table zoos/sealed.jsonl
	$(BIN)/triggerscan stages zoos/sealed.jsonl
	$(BIN)/python benchmarks/defences.py zoos/data zoos/results/defences zoos/sealed

bench: .venv/installed
	$(BIN)/triggerscan zoo benchmarks/manifests/range.json --data-dir $(DATA) --out zoos/range
	$(RANGE)
	$(RANGE) --samples 500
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
