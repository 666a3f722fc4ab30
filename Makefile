# Each target installs what it needs into one virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
# Only what gets imported is compiled, and it is kept: the tests start Python some hundred times.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-thorough lint docs bench bench-quick packaging everything

demo: $(VENV)/.base
	$(BIN)/feasibly demo -o demo.png

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto -m "not thorough" $(ARGS)

test-thorough: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal -m thorough $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench $(VENV)/.bench-cone
	$(BIN)/python -m bench $(ARGS)

bench-quick: $(VENV)/.bench
	$(BIN)/python -m bench --quick

packaging: $(VENV)/.base
	BIN=$(abspath $(BIN)) bash .ci/packaging

# With these, no test is skipped for want of a package.
everything: $(VENV)/.test $(VENV)/.bench $(VENV)/.gpu-check $(VENV)/.torch

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) -e ".[fits,jax,mpi,plot]" --group $*
	touch $@

$(VENV)/.lint $(VENV)/.docs $(VENV)/.gpu-check $(VENV)/.torch $(VENV)/.bench-cone: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) --group $*
	touch $@
