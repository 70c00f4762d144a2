# Each target first installs what it needs into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TRACKRECO := $(BIN)/trackreco

.PHONY: demo test lint samples interop bench quality toroids finders decays alignment times methods extrapolators clean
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
	$(BIN)/pytest -n 2

lint: $(VENV)/extra-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

samples: $(VENV)/has-trackreco
	$(MAKE) -j 2 -C sample_data TRACKRECO=$(abspath $(TRACKRECO)) OUT=$(abspath build/samples)

interop: $(VENV)/extra-test $(VENV)/extra-interop
	$(BIN)/pytest tests/interop

bench: $(VENV)/extra-bench
	$(BIN)/python benchmarks/speed.py

quality: $(VENV)/has-trackreco
	$(BIN)/python benchmarks/quality.py

toroids: $(VENV)/has-trackreco
	$(BIN)/python benchmarks/toroids.py

finders: $(VENV)/has-trackreco
	$(BIN)/python benchmarks/finders.py

decays: $(VENV)/has-trackreco
	$(BIN)/python benchmarks/decays.py

alignment: $(VENV)/has-trackreco
	$(BIN)/python benchmarks/aligning.py

times: $(VENV)/has-trackreco
	$(BIN)/python benchmarks/clocks.py

methods: $(VENV)/has-trackreco
	$(BIN)/python benchmarks/methods.py

extrapolators: $(VENV)/has-trackreco
	$(BIN)/python benchmarks/extrapolators.py

clean:
	rm -rf $(VENV) demo build dist *.egg-info

$(VENV)/has-trackreco: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/extra-%: $(VENV)/has-trackreco
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
