# The paper's theorems, computed and then drawn.

from marco_paper import costs
from marco_paper.recipes import take


rule theory:
    output:
        tables=f"{OUT}/runs/theory.npz",
    log:
        f"{OUT}/logs/theory.log",
    conda:
        ENVIRONMENT
    resources:
        **needs(**costs.theory(config)),
    params:
        **take(config, settings=["theory.seed", "theory.draws"]),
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
