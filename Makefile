# Every target sets up what it needs in .venv, once. test-oldest has the folder OLDEST instead.
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV := .venv
PY := $(VENV)/bin/python
OLDEST ?= .venv-oldest
PIP := $(PY) -m pip install --quiet --disable-pip-version-check

# About three minutes of the tests that lean most on torch, NumPy, SciPy and the rest.
QUICK := autograd bad_input checkpoints devices distribution engines long_times platforms plotting \
	promotion storage tensorboard torch_internals trains transition_usage

.PHONY: test test-oldest run bench lint wheel-check clean

test: $(VENV)/.extra-test
	OMP_NUM_THREADS=1 $(PY) -m pytest -n 2 $(ARGS)

test-oldest: $(OLDEST)/.ready
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest $(or $(ARGS),$(QUICK:%=tests/test_%.py))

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

$(OLDEST)/.ready: setup.cfg .ci/oldest-setup
	bash .ci/oldest-setup $(PYTHON) $(OLDEST)
	touch $@

$(VENV)/.extra-%: $(VENV)/.package
	$(PIP) --editable '.[$*]'
	touch $@
