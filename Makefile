PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-lowest benchmark

demo: .venv/installed
	$(BIN)/gwpopcorn demo

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

# The other tutorials, and a few long tests.
test-slow: .venv/installed
	$(BIN)/pytest -q -n 2 -m slow

# The oldest version of each library that pyproject.toml allows.
test-lowest: .venv/installed
	$(BIN)/python -c 'import re, tomllib; [print(re.sub(r"\[.*]|,.*", "", x).replace(">=", "==")) for x in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]]' > .venv/lowest.txt
	$(PYTHON) -m venv .venv/lowest
	.venv/lowest/bin/python -m pip install --quiet -c .venv/lowest.txt -e '.[dev]'
	PATH="$(CURDIR)/.venv/lowest/bin:$$PATH" .venv/lowest/bin/pytest -q -n 2 --dist worksteal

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
