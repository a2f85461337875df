# A verdict on every claim of the paper, and the errata.

from marco_paper.replicates import _plan as plan


rule claims:
    input:
        theory=f"{OUT}/runs/theory.npz",
        blur=f"{OUT}/figures/deblurring/blur_parameter_metrics.csv",
        timings=f"{OUT}/figures/deblurring/sampler_timings.csv",
        pixels=f"{OUT}/figures/deblurring/pixel_metrics.csv",
        funnel=[
            f"{OUT}/figures/toy_examples/devils_funnel/{sampler}/metrics.csv"
            for sampler in ("joint", "oneblock", "marco")
        ],
        scaling=f"{OUT}/figures/funnel_scaling/runs.csv",
        beyond=BEYOND_TABLES,
        further=lambda _: [
            *REPLICATE_TABLES.values(),
            *expand(rules.replicate_theory.output.tables, seed=plan.theory(config)),
        ],
    output:
        table=report(f"{OUT}/claims.csv", caption="../report/claims.rst", category="Claims"),
        figure=report(
            f"{OUT}/figures/verdicts.pdf",
            caption="../report/verdicts.rst",
            category="Claims",
        ),
        replicates=f"{OUT}/figures/replicates/claims.csv",
        section=f"{OUT}/sections/claims.json",
        errata=f"{OUT}/sections/errata.json",
    log:
        f"{OUT}/logs/claims.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        settings={block: config[block] for block in ("smoke", "sampling", "deblurring", "funnel")},
    script:
        "../scripts/claims.py"
