PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test reproduce lint bench

demo: .venv/.dev
	$(BIN)/qtomo fit --example james2001
	$(BIN)/qtomo run qubit-accuracy

test: .venv/.dev
	$(BIN)/pytest -q -n 2

reproduce: .venv/.dev
	$(BIN)/pytest -q -m long --durations=0

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

bench: .venv/.bench
	$(BIN)/python -m bench

# One stamp for each extra of pyproject.toml.
.venv/.dev .venv/.bench: .venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
