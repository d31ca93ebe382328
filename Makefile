# Every target sets up what it needs in .venv, once.
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV := .venv
PY := $(VENV)/bin/python
PIP := $(PY) -m pip install --quiet --disable-pip-version-check

.PHONY: test run bench lint wheel-check clean

test: $(VENV)/.extra-test
	OMP_NUM_THREADS=1 $(PY) -m pytest -n 2 $(ARGS)

run: $(VENV)/.package
	$(PY) -m experiments.vortex
	$(PY) -m experiments.liouville
	$(PY) -m experiments.fokker_planck
	$(PY) -m experiments.turning
	@echo
	@echo "To see the runs: $(VENV)/bin/tensorboard --logdir runs/, then open http://localhost:6006/?smoothing=0"

bench: $(VENV)/.extra-bench
	$(PY) -m experiments.benchmark $(ARGS)

lint: $(VENV)/.extra-dev
	$(PY) -m ruff check torchflow tests experiments
	$(PY) -m mypy torchflow

wheel-check: $(VENV)/.extra-dev
	bash .ci/wheel-check $(PY) '$(TORCH)'

clean:
	rm -rf build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(PY):
	$(PYTHON) -m venv $(VENV)

# The tested torch goes in first: left to the package's range, pip picks the newest CUDA build.
$(VENV)/.package: setup.cfg | $(PY)
	$(PIP) '$(TORCH)'
	$(PIP) --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.package
	$(PIP) --editable '.[$*]'
	touch $@
