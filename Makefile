# Every target sets up what it needs in .venv. It takes Python 3.11 or later.
PYTHON ?= python3
CORES ?= all
# Further extras to install, such as cuda.
EXTRAS ?=

comma := ,
BIN := .venv/bin
INSTALLED := .venv/installed$(if $(EXTRAS),-$(EXTRAS))
PYTEST := $(BIN)/pytest -n 2 --dist loadfile
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Snakemake's SLURM plugin queries the controller at every start. No target here needs yours.
export SLURM_CONF := /dev/null

.PHONY: paper smoke test check lint test-slurm slurm test-whole bench manual setup tex pins
.NOTPARALLEL:

paper: tex
	$(BIN)/snakemake --cores $(CORES)

smoke: tex
	$(BIN)/snakemake --cores $(CORES) --configfile workflow/smoke.yaml

test: tex
	@command -v chromium >/dev/null || .ci/install-system chromium
	@command -v pdftotext >/dev/null || .ci/install-system poppler-utils
	$(MAKE) lint manual & $(MAKE) smoke; built=$$?; wait $$! && exit $$built
	MARCO_SMOKE_OUTPUT='$(CURDIR)/results/smoke' $(PYTEST)

check: lint
	$(PYTEST) -m 'not slurm and not whole and not slow'

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow/rules
	$(BIN)/snakemake --lint

test-slurm: slurm
	$(BIN)/pytest -m 'slurm and not whole' tests/workflow

slurm: tex
	@PATH="$$PATH:/usr/sbin"; for program in slurmctld slurmd sbatch munged; do \
	    command -v $$program >/dev/null || exec .ci/install-system slurmctld slurmd slurm-client munge; \
	done

# Long statistical runs, and builds that go all the way to the PDF.
test-whole: slurm smoke
	MARCO_SMOKE_OUTPUT='$(CURDIR)/results/smoke' $(PYTEST) -m whole

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks

# A broken link, to a page, a heading or a file, is an error.
manual: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . results/manual

setup: tex

tex: $(INSTALLED)
	@.ci/install-system $$($(BIN)/python -m marco_paper.manuscript.typeset)

# Run this after changing a dependency in pyproject.toml.
pins: $(INSTALLED)
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
	    pyproject.toml --extra paper --extra numpyro --extra pymc --extra fits --group dev --output-file constraints.txt

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt pip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --group dev \
	    --editable '.[paper,numpyro,pymc,fits$(if $(EXTRAS),$(comma)$(EXTRAS))]'
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
	    echo "This needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv --clear .venv
