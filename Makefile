# Each target first installs what it needs into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TRACKRECO := $(BIN)/trackreco

.PHONY: demo test validate lint samples interop bench docs clean
.DELETE_ON_ERROR:

demo: $(VENV)/has-trackreco
	mkdir -p demo
	$(TRACKRECO) simulate -g cbm --preset minbias -n 100 --seed 1 -o demo/sim.root
	$(TRACKRECO) find demo/sim.root -o demo/found.root
	$(TRACKRECO) fit demo/found.root -o demo/fitted.root
	$(TRACKRECO) vertex demo/fitted.root -o demo/vertices.root
	$(TRACKRECO) decay demo/vertices.root -d 'K0S -> pi+ pi-' -o demo/decays.root
	$(TRACKRECO) evaluate demo/decays.root --json demo/metrics.json

test: $(VENV)/extra-test
	$(BIN)/pytest -n 2 --dist worksteal -m 'not validation'

validate: $(VENV)/extra-test samples
	$(BIN)/pytest -n 2 --dist worksteal -m validation

lint: $(VENV)/extra-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

samples: $(VENV)/has-trackreco
	$(MAKE) -j 2 -C sample_data TRACKRECO=$(abspath $(TRACKRECO)) OUT=$(abspath build/samples)

interop: $(VENV)/extra-test $(VENV)/extra-interop
	$(BIN)/pytest tests/interop

# benchmarks/bench.py lists the parts.
bench: $(VENV)/extra-bench
	$(BIN)/python benchmarks/bench.py $(PARTS)

docs: $(VENV)/has-trackreco
	$(BIN)/python -m trackreco.pipeline.reference > docs/reference.md

clean:
	rm -rf $(VENV) demo build dist *.egg-info

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-trackreco: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/extra-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@ $(VENV)/has-trackreco
