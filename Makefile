# Every target sets up what it needs in .venv. It takes Python 3.11 or later.
PYTHON ?= python3
CORES ?= all
# Further extras to install, such as cuda.
EXTRAS ?=

comma := ,
BIN := .venv/bin
INSTALLED := .venv/installed$(if $(EXTRAS),-$(EXTRAS))
NEWEST := .venv-newest
ALL_EXTRAS := paper,numpyro,pymc,fits
# A worker takes a run of neighbouring tests, which share their models, and later some of the other's.
PARALLEL := -n 2 --dist worksteal
READ_THE_BUILD := tests/compatibility/test_stored_files.py tests/workflow/test_smoke_build.py
OF_THE_STUDY := $(READ_THE_BUILD) tests/study tests/workflow \
    tests/compatibility/test_workflow_use.py tests/compatibility/test_de3833c_study.py
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Snakemake's SLURM plugin queries the controller at every start. No target here needs yours.
export SLURM_CONF := /dev/null
# The tests start hundreds of processes, and each would compile our source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: paper smoke test test-code test-smoke check lint test-slurm test-whole test-newest bench manual
.PHONY: setup python tex slurm test-tools slurm-tools pins
.NOTPARALLEL:

paper: tex
	$(BIN)/snakemake --cores $(CORES)

smoke: tex
	$(BIN)/snakemake --cores $(CORES) --configfile workflow/smoke.yaml

test: python test-tools
	.ci/beside '$(MAKE) lint manual' '$(MAKE) test-smoke' '$(MAKE) test-code'

test-code: python
	$(BIN)/pytest $(PARALLEL) $(addprefix --ignore=,$(READ_THE_BUILD))

test-smoke: smoke
	MARCO_SMOKE_OUTPUT='$(CURDIR)/results/smoke' $(BIN)/pytest $(READ_THE_BUILD)

check: lint
	$(BIN)/pytest $(PARALLEL) -m 'not slurm and not whole and not slow'

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow/rules
	$(BIN)/snakemake --lint

test-slurm: slurm
	$(BIN)/pytest -m 'slurm and not whole' tests/workflow

# Long statistical runs, and builds that go all the way to the PDF.
test-whole: slurm smoke
	MARCO_SMOKE_OUTPUT='$(CURDIR)/results/smoke' XLA_FLAGS= $(BIN)/pytest -n 2 --dist loadfile -m whole

# The library's tests on what a new user gets: Python 3.13, and the newest packages that fit.
test-newest: | $(BIN)/uv $(NEWEST)/bin/python
	$(BIN)/uv pip install --quiet --upgrade --python $(NEWEST)/bin/python --group dev \
	    --editable '.[$(ALL_EXTRAS)]'
	PATH="$(CURDIR)/$(NEWEST)/bin:$$PATH" XLA_FLAGS=--xla_backend_optimization_level=0 \
	    $(NEWEST)/bin/python -m pytest $(PARALLEL) $(addprefix --ignore=,$(OF_THE_STUDY))

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks

# A broken link, to a page, a heading or a file, is an error. The examples' output is already in
# the pages: docs/_examples.py writes it, and `make test-whole` holds it true.
manual: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . results/manual

setup: tex

python: $(INSTALLED)

TEX_PACKAGES = $$(PYTHONPATH=src $(PYTHON) -m marco_paper.manuscript.typeset)

tex: python
	@.ci/install-system $(TEX_PACKAGES)

test-tools:
	@.ci/install-system $(TEX_PACKAGES) $$(command -v chromium >/dev/null || echo chromium) \
	    $$(command -v pdftotext >/dev/null || echo poppler-utils)

slurm: tex slurm-tools

slurm-tools:
	@PATH="$$PATH:/usr/sbin"; for program in slurmctld slurmd sbatch munged; do \
	    command -v $$program >/dev/null || exec .ci/install-system slurmctld slurmd slurm-client munge; \
	done

# Run this after changing a dependency in pyproject.toml.
pins: $(INSTALLED)
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
	    pyproject.toml --extra paper --extra numpyro --extra pymc --extra fits --group dev --output-file constraints.txt

WANTED = --quiet --constraint constraints.txt --group dev \
    --editable '.[$(ALL_EXTRAS)$(if $(EXTRAS),$(comma)$(EXTRAS))]'

# uv is quicker, but does not read pip's settings, such as a site's mirror.
$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install --python $(BIN)/python $(WANTED) || $(BIN)/python -m pip install $(WANTED)
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib
	touch $@

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt pip uv

$(NEWEST)/bin/python:
	@if python3.13 -c '' 2>/dev/null; then python3.13 -m venv --clear $(NEWEST); \
	elif command -v micromamba >/dev/null; then \
	    micromamba create --quiet --yes --prefix '$(CURDIR)/$(NEWEST)' --override-channels \
	        --channel conda-forge python=3.13; \
	else echo "This needs python3.13 or micromamba on the PATH."; exit 1; fi

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
	    echo "This needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv --clear .venv
