# Every target builds its own environment first. `make help` lists them.
VENV ?= .venv
PYTHON := $(VENV)/bin/python
READY := $(VENV)/.ready

ifneq ($(wildcard ../shared/data),)
export IVTOOLS_DATA ?= $(abspath ../shared/data)
endif

.PHONY: help test lint bench replicate wheel

help:
	@echo "make run         the census report, from the first notebook"
	@echo "make test        the tests, and the notebooks against their committed outputs"
	@echo "make lint        ruff and mypy"
	@echo "make notebook NAME=... PARAMS=...   rerun one notebook with other parameters"
	@echo "make notebooks   refresh the committed notebooks"
	@echo "make site        the course and the manual as a static site"
	@echo "make handouts    student copies without solutions"
	@echo "make bench       time and memory, beside other packages (CASES=... for some)"
	@echo "make replicate   the simulations (STUDIES=... for some)"
	@echo "make wheel       build the wheel and try it outside the checkout"

$(VENV)/.ready: pyproject.toml
	python3 -m venv $(VENV)
	$(PYTHON) -m pip install --quiet --editable ".[dev]"
	touch $@

test: $(READY)
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(PYTHON) -m pytest -n 2 --dist loadscope \
		--nbval --nbval-current-env tests notebooks

lint: $(READY)
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

bench: $(READY)
	$(PYTHON) -m benchmarks $(CASES)

replicate: $(READY)
	$(PYTHON) -m replication $(STUDIES)

wheel: $(READY)
	$(PYTHON) tools/check_install.py

include course.mk
