PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
STUBS ?= common

# Tests and benchmarks start thousands of `dagu` processes. Without bytecode, each compiles the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-long chaos lint proto proto-check docs bench

run: $(VENV)/.installed
	@PATH="$(abspath $(BIN)):$$PATH" exec $(BIN)/python scripts/demo.py

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 4

test-long: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m long

chaos: $(VENV)/.dev
	CHAOS_RUNS=1000 $(BIN)/pytest -s -m long tests/chaos

lint: $(VENV)/.dev proto-check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=common:coordinator:worker:cli $(BIN)/lint-imports

proto: $(VENV)/.dev
	$(BIN)/python -m grpc_tools.protoc -Iproto --python_out=$(STUBS) --pyi_out=$(STUBS) \
		--grpc_python_out=$(STUBS) proto/dagu_common/proto/worker.proto

proto-check: $(VENV)/.dev
	@fresh=$$(mktemp -d) && trap 'rm -rf $$fresh' EXIT && $(MAKE) --silent proto STUBS=$$fresh && \
		diff -r -x __init__.py -x __pycache__ $$fresh/dagu_common/proto common/dagu_common/proto

docs: $(VENV)/.installed
	$(BIN)/python scripts/write_reference.py

bench: $(VENV)/.installed
	@$(PIP) --editable '.[bench]'
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m bench $(ARGS)

$(VENV)/.installed: pyproject.toml constraints.txt
	@echo "Setting up $(VENV) ..."
	@test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@$(PIP) --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.installed
	@$(PIP) --editable '.[dev]'
	@touch $@
