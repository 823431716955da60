PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-all fuzz lint bench

setup: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dsva needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/dsva demo

test: setup
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test-all: setup
	$(BIN)/pytest --numprocesses 2 --dist worksteal --all

fuzz: setup
	$(BIN)/python -m tests.fuzz

bench: setup
	$(BIN)/python benchmarks/peers.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
