PYTHON ?= python3
VENV ?= .venv
PIP = $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo quick test gpu lint docs lower-bounds

demo: $(VENV)/.base
	$(VENV)/bin/larzeh demo

quick: $(VENV)/.dev
	$(VENV)/bin/pytest --numprocesses 2 --dist loadfile -m "not slow"

# Three workers for two cores, since many tests wait for servers.
test: $(VENV)/.dev
	$(VENV)/bin/pytest --numprocesses 3 --dist loadfile

# Installs nothing, so that it runs on a GPU's machine as it is. For example: make gpu GPU="--data my-set"
gpu:
	$(or $(wildcard $(VENV)/bin/python),$(PYTHON)) -m benchmarks.gpu $(GPU)

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.dev
	$(VENV)/bin/mkdocs build --strict

# Runs the tests with the oldest version of each dependency that pyproject.toml allows.
lower-bounds:
	$(PYTHON) -m venv $(VENV)-oldest
	$(PYTHON) -m tests.project.lower_bounds > $(VENV)-oldest/constraints.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/constraints.txt --editable ".[dev]"
	$(VENV)-oldest/bin/pytest --numprocesses 2 --dist loadfile $(TESTS)

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(PIP) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(PIP) torch
	$(PIP) --editable ".[dev]"
	touch $@
