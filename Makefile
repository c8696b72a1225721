PYTHON ?= python3
BIN := .venv/bin

# The newest JAX needs a recent Python, so take the latest that pyenv or the path has.
NEWEST_PYTHON ?= $(shell for python in \
	$$(ls -d "$$(pyenv root 2>/dev/null)"/versions/3.*/bin/python3 2>/dev/null | sort -rV) \
	python3.14 python3.13 python3.12 $(PYTHON); \
	do "$$python" -c '' 2>/dev/null && echo "$$python" && break; done)

.PHONY: demo test thorough reproduce notebooks lowest newest lint bench docs

demo: .venv/.dev
	$(BIN)/qtomo fit --example james2001
	$(BIN)/qtomo run qubit-accuracy

test: .venv/.dev
	$(BIN)/pytest -q -n 2

thorough: .venv/.dev
	$(BIN)/pytest -q -n 2 -m "thorough and not long"

reproduce: .venv/.dev .venv/.docs
	$(BIN)/pytest -q -m long --durations=0

notebooks: .venv/.docs
	$(BIN)/python notebooks/renew.py

lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > .venv-lowest/bounds.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/bounds.txt --editable ".[dev]"
	# Old releases use what their dependencies retire.
	.venv-lowest/bin/pytest -q -n 2 -W ignore::DeprecationWarning

newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade jax jaxlib --editable ".[dev]"
	.venv-newest/bin/python -c "import jax; print('JAX', jax.__version__)"
	.venv-newest/bin/pytest -q -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

bench: .venv/.bench
	$(BIN)/python -m bench

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# One stamp for each extra of pyproject.toml.
.venv/.dev .venv/.peers .venv/.bench .venv/.docs: .venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
