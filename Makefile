PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 8
NATIVE := $(shell find csrc -type f)

# Without a card the CUDA kernels cannot run, and a build for every kind of card takes long.
ifeq ($(shell nvidia-smi --list-gpus 2>/dev/null | grep '^GPU'),)
export SKBUILD_CMAKE_DEFINE ?= TORCHFSV_CUDA=OFF
endif

.PHONY: demo test statistics calibration sanitise lint format

demo: .venv/installed
	$(BIN)/torchfsv demo

test: .venv/installed
	$(PYTEST) -m "not statistics"

# The long statistical runs.
statistics: .venv/installed
	$(PYTEST) -m statistics

calibration: .venv/installed
	$(BIN)/python experiments/calibration.py

# With -S and -P, Python finds the sanitised build and not the editable one.
SANITISED = LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 PYTHONPATH="build/sanitised:$$(echo .venv/lib/python3*/site-packages)" \
	$(BIN)/python -S -P

build/sanitised: .venv/installed $(shell find torchfsv -name '*.py')
	rm -rf $@
	$(BIN)/python -m pip install --quiet --no-deps --target $@ . --config-settings=install.strip=false \
		--config-settings=cmake.define.TORCHFSV_SANITISE=ON \
		--config-settings=cmake.define.TORCHFSV_CUDA=OFF

sanitise: build/sanitised
	$(SANITISED) -m pytest --capture=sys tests/native/sanitised.py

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

.venv/installed: .venv/torch pyproject.toml CMakeLists.txt $(wildcard cmake/*) $(NATIVE)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
