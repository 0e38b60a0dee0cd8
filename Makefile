PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
UNCORRECTED := margin=false equalize=false

.PHONY: demo test test-slow test-device lint benchmarks reference release prior

demo: $(VENV)/installed
	$(BIN)/torchsar demo scene=terrain method=learned

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-device: $(VENV)/installed-dev
	DEVICE=$(or $(DEVICE),cuda) $(BIN)/pytest tests/on_device.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/installed-dev
	$(BIN)/pip install --no-deps deepdespeckling==0.8
	$(BIN)/pip install fastsar==0.1.8
	$(BIN)/python -m torchsar.experiments.benchmarks

reference: $(VENV)/installed-dev
	$(BIN)/python -m tests.reference > docs/reference.md

prior: $(VENV)/installed-dev
	$(BIN)/torchsar train $(TORCHSAR_DATA)/chips method=learned train=prior input.variable=iq $(UNCORRECTED) output=outputs/prior
	$(BIN)/python -c "from torchsar.learning.storage import ship; ship('outputs/prior')"
	$(BIN)/torchsar train $(TORCHSAR_DATA)/chips method=learned train=prior_second input.variable=iq $(UNCORRECTED) seed=1 output=outputs/second
	$(BIN)/python -c "from torchsar.learning.storage import ship; ship('outputs/second')"
	$(BIN)/torchsar train $(TORCHSAR_DATA)/chips method=learned train=prior_third input.variable=iq $(UNCORRECTED) seed=2 output=outputs/third
	$(BIN)/python -c "from torchsar.learning.storage import ship; ship('outputs/third')"

release: $(VENV)/installed-dev
	$(BIN)/python -m tests.release.record

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e ".[dev]"
	touch $@ $(VENV)/installed
