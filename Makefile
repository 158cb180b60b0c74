PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(shell find csrc -type f)

.PHONY: demo test lint format

demo: .venv/installed
	$(BIN)/torchfsv demo

test: .venv/installed
	$(BIN)/pytest

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE) tests/native/*.cpp

format: .venv/installed
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE) tests/native/*.cpp

# Development and CI use one version of torch. The package itself accepts a range.
.venv/torch:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet torch==2.13.0
	touch $@

.venv/installed: .venv/torch pyproject.toml CMakeLists.txt $(NATIVE)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
