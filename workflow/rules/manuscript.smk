# The schematic, provenance, and the manuscript from every stage's values.

from marco_paper.provenance import software, workflow_digest


rule schematic:
    output:
        figure=report(
            f"{OUT}/figures/schematic.pdf",
            caption="../report/schematic.rst",
            category="Manuscript",
        ),
    log:
        f"{OUT}/logs/schematic.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/schematic.py"


rule provenance:
    input:
        lambda _: build.products(workflow, config),
    output:
        record=f"{OUT}/provenance.json",
    log:
        f"{OUT}/logs/provenance.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        config=config,
        software=lambda _: software(),
        workflow_digest=lambda _: workflow_digest(ROOT),
    script:
        "../scripts/provenance.py"


rule manuscript:
    input:
        main=ROOT / "paper/main.tex.j2",
        templates=sorted(ROOT.glob("paper/sections/*.tex.j2")),
        results=lambda _: [
            path
            for path in build.products(workflow, config)
            if Path(path).parent.name == "sections"
        ],
        provenance=rules.provenance.output.record,
    output:
        source=f"{OUT}/paper.tex",
    log:
        f"{OUT}/logs/manuscript.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/manuscript.py"


rule pdf:
    input:
        lambda _: build.products(workflow, config),
        source=rules.manuscript.output.source,
        bibliography=ROOT / "paper/references.bib",
    output:
        pdf=report(f"{OUT}/paper.pdf", caption="../report/paper.rst", category="Manuscript"),
        archive=f"{OUT}/paper.tar.gz",
    log:
        f"{OUT}/logs/pdf.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/pdf.py"
