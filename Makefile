PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test install lint test-slow test-oldest test-newest test-old-ray test-hosts test-autoscaler test-image

# Combine the example's eight subset posteriors on an embedded Ray.
demo: .venv/installed
	$(BIN)/raybary combine examples/randhie/subsets/*.csv --likelihood powered \
		--reference examples/randhie/full.parquet --backend ray --out results/demo --overwrite

test: .venv/installed-for-tests
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# After this, no other target needs a network.
install: .venv/installed-for-tests

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch .venv/installed $@

test-slow: .venv/installed-for-tests
	$(BIN)/pytest -m slow --numprocesses 2 --dist loadgroup

# The tests again, with each dependency at its lower bound.
test-oldest: .venv/oldest/installed
	.venv/oldest/bin/pytest --numprocesses 2 --dist loadgroup

# The fitting tests on Python 3.13, with PyMC 6 and ArviZ 1.
test-newest: .venv/newest/installed
	.venv/newest/bin/pytest --numprocesses 2 --dist loadgroup tests/fitting

# PYENV_VERSION wakes pyenv's shim, if that is what python3.13 is. Without one, uv or micromamba fetches Python.
.venv/newest/bin/python: | $(BIN)/python
	if PYENV_VERSION=3.13 python3.13 --version; then PYENV_VERSION=3.13 python3.13 -m venv .venv/newest; \
	elif command -v uv; then uv venv --seed --python 3.13 .venv/newest; \
	elif command -v micromamba; then \
		micromamba create --yes --quiet --prefix $(CURDIR)/.venv/newest --override-channels -c conda-forge python=3.13 pip; \
	else echo 'make test-newest needs python3.13, uv or micromamba.' >&2; exit 1; fi

.venv/newest/installed: pyproject.toml | .venv/newest/bin/python
	.venv/newest/bin/python -m pip install --quiet --editable '.[test]' 'pymc>=6' 'arviz>=1'
	touch $@

# The cluster tests on the oldest Ray, with the newest of everything else.
test-old-ray: .venv/old-ray/installed
	.venv/old-ray/bin/pytest -m 'not by_hand' tests/cluster

.venv/old-ray/installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv .venv/old-ray
	.venv/old-ray/bin/python -m pip install --quiet --editable '.[test]' 'ray[default]==2.49.2'
	touch $@

# A head, two workers and S3 as separate hosts, in network namespaces. It needs root and iproute2.
test-hosts: .venv/installed-for-tests
	$(BIN)/pytest -m by_hand tests/cluster/test_hosts.py

# Ray's own autoscaler, which starts its nodes on this machine.
test-autoscaler: .venv/installed-for-tests
	$(BIN)/pytest -m by_hand tests/cluster/test_autoscaler.py

.venv/oldest/installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv .venv/oldest
	sed -n '/^dependencies/,/^test/p' pyproject.toml | grep -o '"[a-z0-9-]*\(.default.\)\{0,1\}>=[0-9.]*' \
		| sed 's/"//; s/.default.//; s/>=/==/' > .venv/oldest/pins.txt
	echo 'check-jsonschema<0.34' >> .venv/oldest/pins.txt  # later ones fail to start with the oldest click
	.venv/oldest/bin/python -m pip install --quiet --constraint .venv/oldest/pins.txt --editable '.[test]'
	touch $@

# The real Dockerfile, built and run with Docker, or else with buildah and debootstrap as root.
test-image: .venv/image-prepared
	tests/image.sh run

.venv/image-prepared: Dockerfile pyproject.toml $(shell find raybary -name '*.py') | $(BIN)/python
	tests/image.sh prepare
	touch $@
