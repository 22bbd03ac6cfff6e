# Every target installs what it needs into .venv first.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

export ORT_DISABLE_TELEMETRY := 1

# pip's log is shown only if it fails.
install = @echo "Installing podstep[$(1)] into $(VENV), which takes a few minutes the first time." && \
	$(BIN)/python -m pip install -c constraints.txt -e ".[$(1)]" >$(VENV)/install.log 2>&1 || \
	{ cat $(VENV)/install.log; exit 1; }

.PHONY: demo test test-slow lint docs install demo-bundle pictures clean

## Build a surrogate of the heated plate, print its error, and replay it.
demo: $(VENV)/.cli
	$(BIN)/podstep build plate
	$(BIN)/podstep run artifacts/plate/model.podstep --set conductivity=30 --set film=20 \
		--set heater1=30 --set heater2=10 -o artifacts/plate/replay.csv
	@sed -n '1p;$$p' artifacts/plate/replay.csv

## Run the quick tests. Those that lack a toolchain are skipped, and listed.
test: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

## Run the rest: whole builds, compilers, emulators, a browser, and the commands in the manual.
test-slow: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist worksteal -m slow --durations 10

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

## Write the reference pages from the code, and build the manual into artifacts/site.
docs: $(VENV)/.dev
	$(BIN)/python docs/site/reference.py
	$(BIN)/python docs/site/build.py

install: $(VENV)/.dev

## Make again the bundle and the picture that the README shows.
demo-bundle: $(VENV)/.cli
	$(BIN)/python docs/pictures/plate.py

## Make again the pictures of the tutorials and the explorer.
pictures: $(VENV)/.dev
	$(BIN)/python docs/pictures/pages.py

clean:
	rm -rf dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("podstep needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.cli: pyproject.toml constraints.txt | $(BIN)/python
	$(call install,cli)
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(call install,dev)
	@touch $@ $(VENV)/.cli
