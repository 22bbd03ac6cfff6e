BUNDLE ?= ../../artifacts/demo.podstep
EDGE ?= ../../.venv/edge
# onnxruntime 1.16 has no wheels for a later Python.
PYTHON ?= $(shell command -v python3.11 || echo python3)

.PHONY: run install
run: install
	@$(EDGE)/bin/python replay.py $(BUNDLE)

install: $(EDGE)/installed

$(EDGE)/installed: requirements.txt
	$(PYTHON) -m venv $(EDGE)
	$(EDGE)/bin/python -m pip install -q --no-compile -r $< >&2
	touch $@
