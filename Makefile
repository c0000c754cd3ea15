PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Test processes. Many tests wait on servers, so three keep two cores busy. 0 runs them in order.
JOBS ?= 3
# The embedded broker needs Java 17 or later: bring a runtime only where the machine has none.
JAVA := $(shell java -version 2>&1 | grep -Eq 'version "(1[7-9]|[2-9][0-9])' || echo ,java)
COMPILE := $(BIN)/python build_support/steadyfleet_compile.py

.PHONY: demo engine test slow lint bench soak dashboard public

# The demo also runs where the engine cannot be compiled.
demo: $(VENV)/.product $(VENV)/.compiler
	-@$(COMPILE)
	$(BIN)/steadyfleet demo $(ARGS)

# Compiles the engine if the core has changed. Until then, all commands and tests run the changed
# source interpreted. So does any process with STEADYFLEET_INTERPRETED=1.
engine: $(VENV)/.product $(VENV)/.compiler
	@$(COMPILE)

# The tests start hundreds of processes, which are much quicker with the bytecode already there.
test: $(VENV)/.dev engine
	$(BIN)/python -m compileall -q core pipeline
	$(BIN)/pytest -n $(JOBS) --dist loadgroup --no-loadscope-reorder $(ARGS)

# The tests that `make test` leaves out: faults, long traces and real installs.
slow:
	$(MAKE) test ARGS="--slow -m slow $(ARGS)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy --strict

bench: $(VENV)/.dev engine
	$(BIN)/python -m compileall -q core pipeline
	$(BIN)/python -m benchmarks.speed $(ARGS)

soak: $(VENV)/.dev engine
	$(BIN)/python benchmarks/soak.py $(ARGS)

dashboard: $(VENV)/.dev
	$(BIN)/python deploy/grafana/generate.py

# At a release: lists what the manual shows, which the next release must keep.
public: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python tests/manual/test_public_names.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.compiler: build_support/steadyfleet_toolchain.py | $(BIN)/python
	STEADYFLEET_INTERPRETED= $(BIN)/python $< > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(JAVA),[java])"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev$(JAVA)]"
	touch $@ $(VENV)/.product
