PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-spark prove mutate lint docs pictures

demo: $(VENV)/.installed-lifelines
	$(BIN)/survlgd demo

test: $(VENV)/.installed-lifelines $(VENV)/.installed-test
	$(BIN)/pytest -n auto --dist loadgroup

test-spark: $(VENV)/.installed-test $(VENV)/.installed-spark
	$(BIN)/pytest -m spark

# Both take their options from ARGS, as in: make prove ARGS="--books 10".
prove: $(VENV)/.installed-test
	$(BIN)/python tests/prove.py $(ARGS)

mutate: $(VENV)/.installed-lifelines $(VENV)/.installed-test $(VENV)/.installed-mutate
	$(BIN)/python tests/mutate.py $(ARGS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A warning, such as a broken link, fails the build.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . site
	@echo "Open site/index.html."

pictures: $(VENV)/.installed-lifelines
	$(BIN)/python docs/site/redraw.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp per extra of pyproject.toml.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
