PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test benchmark

demo: .venv/installed
	$(BIN)/gwpopcorn demo

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2

benchmark: .venv/installed
	$(BIN)/python benchmarks/start_up.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/spectra_speed.py
	$(BIN)/python benchmarks/bank_speed.py
	$(BIN)/python benchmarks/run_speed.py
	$(BIN)/python benchmarks/pygwb_speed.py
	$(BIN)/python benchmarks/day_of_frames.py
	$(BIN)/python benchmarks/scale.py

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gwpopcorn needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
