# A verdict on every claim of the paper, and the errata.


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
    output:
        table=report(f"{OUT}/claims.csv", caption="../report/claims.rst", category="Claims"),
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
