# The paper's theorems, computed and then drawn.

from marco_paper.recipes import take


rule theory:
    output:
        tables=f"{OUT}/runs/theory.npz",
    log:
        f"{OUT}/logs/theory.log",
    conda:
        ENVIRONMENT
    resources:
        **needs(
            mem_mb=500 + config["theory"]["draws"] / 75,
            seconds=20 + config["theory"]["draws"] / 2000,
        ),
    params:
        **take(config, settings="theory"),
    script:
        "../scripts/theory.py"


rule theory_section:
    input:
        tables=rules.theory.output.tables,
    output:
        **{
            name: report(
                f"{OUT}/figures/theory/{name}.pdf",
                caption=f"../report/theory_{name}.rst",
                category="Theory",
            )
            for name in ("distances", "peskun", "gain", "mixing")
        },
        section=f"{OUT}/sections/theory.json",
    log:
        f"{OUT}/logs/theory_section.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/theory_section.py"
