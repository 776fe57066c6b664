PYTHON ?= python3
PIP = .venv/bin/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo setup test docs models clean

demo: setup
	.venv/bin/plantwatch demo

setup: .venv/.lab

test: .venv/.tox
	.venv/bin/tox run $(TOX)

docs: .venv/.tox
	.venv/bin/tox run -e docs

models: setup
	OPENBLAS_NUM_THREADS=1 .venv/bin/python -m recipes.neural
	OPENBLAS_NUM_THREADS=1 .venv/bin/python -m recipes.diagnosis

clean:
	rm -rf .venv .tox dist

.venv/.made:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "plantwatch needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@touch $@

.venv/.lab: .venv/.made pyproject.toml constraints.txt
	$(PIP) --editable '.[lab,fleet]'
	@touch $@

.venv/.tox: .venv/.made constraints.txt
	$(PIP) tox
	@touch $@
