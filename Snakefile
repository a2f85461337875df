# The study: config -> data -> draws -> diagnostics -> tables and figures -> PDF.

from pathlib import Path

from snakemake.utils import min_version

min_version("9.27")

from marco_paper import build
from marco_paper.build import fingerprint
from marco_paper.cluster import Site, threads_for

build.configure(workflow, config)

OUT = config["outdir"]
ROOT = Path(workflow.basedir)
ENVIRONMENT = build.environment(workflow)
needs = Site(workflow, config["device"]).needs


report: "workflow/report/workflow.rst"


for stage in sorted(ROOT.glob("workflow/rules/*.smk")):

    include: stage


rule all:
    default_target: True
    input:
        build.products(workflow, config),
        build.pdf_if_possible(workflow, config),
        f"{OUT}/paper.tex",
        f"{OUT}/provenance.json",


build.watch(workflow, config)


onstart:
    build.begin(workflow, config)


onsuccess:
    build.tidy(config)
