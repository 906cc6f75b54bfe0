PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ROS_VENV ?= .venv-ros
export ROS_VENV

.PHONY: run test lint wheel-check train-check ros ros-lint clean

run: $(VENV)/.run
	$(BIN)/sbldoa serve $(ARGS)

# The tests start many processes, which should neither compile the source again nor share cores
# with BLAS threads.
test: $(VENV)/.dev
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 \
		$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(VENV)/.dev
	$(BIN)/python .ci/check_wheel.py

train-check: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable '.[train]'
	$(BIN)/python -m pytest training/tests

# ROS 2 stays in an environment of its own.
ros: $(ROS_VENV)/.ros

ros-lint: $(VENV)/.dev ros
	$(BIN)/mypy --config-file clients/ros2/mypy.ini --cache-dir .mypy_cache/ros \
		--python-executable $(ROS_VENV)/bin/python

# This also deletes the cache of compiled kernels.
clean:
	find service -name __pycache__ -prune -exec rm -r {} +

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.run

$(ROS_VENV)/.ros: tests/ros2/requirements.txt
	$(PYTHON) -m venv $(ROS_VENV)
	$(ROS_VENV)/bin/python -m pip install --quiet --no-compile --requirement $<
	touch $@
