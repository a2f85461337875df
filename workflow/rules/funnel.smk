# Neal's funnel: a demonstration in two dimensions, and the scaling study.

from marco_paper import costs
from marco_paper.cluster import few_workers
from marco_paper.recipes import take
from marco_paper.sampler_names import BATCHED, SAMPLERS

DEMONSTRATION = config["funnel"]["demonstration"]
SCALING = config["funnel"]["scaling"]
FUNNELS = {
    "demonstration": take(config, sigma="funnel.demonstration.sigma")
    | {"grid": {"sigmas": [DEMONSTRATION["sigma"]], "dims": [1]}},
    "scaling": take(config, grid=["funnel.scaling.sigmas", "funnel.scaling.dims"]),
}
PANEL = f"{OUT}/figures/toy_examples/devils_funnel/{{sampler}}/{{file}}"
SHOWN = [*SAMPLERS, BATCHED]


rule list_funnels:
    output:
        funnels=f"{OUT}/data/funnel_{{study}}.json",
    log:
        f"{OUT}/logs/funnel/data_{{study}}.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        grid=lambda wildcards: FUNNELS[wildcards.study]["grid"],
        made_with=lambda wildcards: FUNNELS[wildcards.study]["made_with"],
    script:
        "../scripts/list_funnels.py"


# One job, so that the samplers are timed on the same core.
rule sample_funnel:
    input:
        funnels=f"{OUT}/data/funnel_demonstration.json",
    output:
        **{sampler: f"{OUT}/runs/funnel/demonstration/{sampler}.npz" for sampler in SHOWN},
    log:
        f"{OUT}/logs/funnel/sample_demonstration.log",
    conda:
        ENVIRONMENT
    resources:
        **needs(**costs.funnels(config, len(SHOWN), [1]), sampling=True),
    params:
        **take(config, sizes="sampling", seed="funnel.demonstration.seed"),
    script:
        "../scripts/sample_funnel.py"


rule sample_funnel_grid:
    input:
        funnels=f"{OUT}/data/funnel_scaling.json",
    output:
        run=f"{OUT}/runs/funnel/scaling/{{sampler}}_seed{{seed}}.npz",
    log:
        f"{OUT}/logs/funnel/sample_{{sampler}}_seed{{seed}}.log",
    wildcard_constraints:
        sampler="|".join(SAMPLERS),
        seed=r"\d+",
    priority: 3
    conda:
        ENVIRONMENT
    resources:
        **needs(**costs.funnels(config, len(SCALING["sigmas"]), SCALING["dims"]), sampling=True),
        **few_workers(workflow, "funnel_grid"),
    params:
        **take(config, sizes="sampling"),
    script:
        "../scripts/sample_funnel_grid.py"


rule funnel_tables:
    input:
        demonstration=rules.sample_funnel.output,
        scaling=expand(rules.sample_funnel_grid.output.run, sampler=SAMPLERS, seed=SCALING["seeds"]),
    output:
        metrics=expand(PANEL, sampler=SHOWN, file="metrics.csv"),
        runs=f"{OUT}/figures/funnel_scaling/runs.csv",
        min_ess=[
            f"{OUT}/figures/funnel_scaling/generated/min_ess_x_sigma_{sigma:g}.csv"
            for sigma in SCALING["sigmas"]
        ],
        section=f"{OUT}/sections/funnel.json",
    log:
        f"{OUT}/logs/funnel/tables.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        **take(config, seeds="funnel.scaling.seeds"),
    script:
        "../scripts/funnel_tables.py"


rule funnel_figures:
    input:
        demonstration=[rules.sample_funnel.output[sampler] for sampler in SAMPLERS],
        runs=rules.funnel_tables.output.runs,
    output:
        samples=[
            report(
                PANEL.format(sampler=sampler, file="samples.pdf"),
                caption="../report/funnel_samples.rst",
                category="Funnel",
                labels={"figure": f"draws of {sampler}"},
            )
            for sampler in SAMPLERS
        ],
        scaling=report(
            f"{OUT}/figures/funnel_scaling/scaling.pdf",
            caption="../report/funnel_scaling.rst",
            category="Funnel",
            labels={"figure": "scaling"},
        ),
    log:
        f"{OUT}/logs/funnel/figures.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/funnel_figures.py"
