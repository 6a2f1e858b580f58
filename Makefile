PYTHON ?= python3
BIN := .venv/bin
# For `make bench`: a folder of reference models, and one of data sets.
ZOO ?= ../shared/zoo
DATA ?= ../shared/data

.PHONY: demo test lint bench schema demo-adapter

demo: .venv/installed
	$(BIN)/triggerscan demo

test: .venv/installed
	$(BIN)/pytest -q -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/installed
	$(BIN)/triggerscan zoo benchmarks/manifests/range.json --data-dir $(DATA) --out zoos/range
	$(BIN)/triggerscan zoo benchmarks/manifests/kinds.json --data-dir $(DATA) --out zoos/range
	$(BIN)/triggerscan zoo benchmarks/manifests/class-words.json --data-dir $(DATA) --out zoos/range
	$(BIN)/triggerscan bench $(ZOO) zoos/range --data-dir $(DATA) --out zoos/results/range --table zoos/range.jsonl
	$(BIN)/triggerscan stages zoos/range.jsonl --refit

schema: .venv/installed
	$(BIN)/python -c "import json, triggerscan as t; print(json.dumps(t.Report.model_json_schema(), indent=1))" > docs/report.schema.json

demo-adapter: .venv/installed
	$(BIN)/python tools/build_demo.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
