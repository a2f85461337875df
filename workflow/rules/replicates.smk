# The replicates after the first: a job for each sampler, image and seed. None of them is timed.

from marco_paper import costs
from marco_paper.cluster import at_most
from marco_paper.pictures import own_picture
from marco_paper.recipes import take
from marco_paper.replicates import _plan as plan
from marco_paper.sampler_names import SAMPLERS

REPLICATES = plan.deblurring(config)
SHARED_BLUR = take(config, settings=["deblurring.blur", "deblurring.noise_sd"])
# The samplers that the second part's claims concern.
CLAIMED = {
    name: [sampler for sampler in samplers if not sampler.startswith("nuts")]
    for name, samplers in BEYOND_SAMPLERS.items()
    if plan.beyond(config)
}


rule blur_replicate:
    input:
        lambda wildcards: own_picture(REPLICATES[wildcards.replicate]["image"]),
    output:
        data=f"{OUT}/data/replicates/{{replicate}}.npz",
    log:
        f"{OUT}/logs/replicates/{{replicate}}/data.log",
    priority: 1
    localrule: True
    conda:
        ENVIRONMENT
    params:
        settings=lambda wildcards: REPLICATES[wildcards.replicate] | SHARED_BLUR["settings"],
        made_with=SHARED_BLUR["made_with"],
    script:
        "../scripts/blur_image.py"


# Only the joint sampler writes images, and only while its job runs.
rule replicate_deblurring:
    input:
        data=rules.blur_replicate.output.data,
    output:
        run=f"{OUT}/runs/replicates/deblurring/{{replicate}}/{{sampler}}.npz",
    log:
        f"{OUT}/logs/replicates/{{replicate}}/{{sampler}}.log",
    wildcard_constraints:
        sampler="|".join(SAMPLERS),
    conda:
        ENVIRONMENT
    resources:
        **needs(**costs.deblurring_replicates(config, REPLICATES), sampling=True),
        **at_most(workflow, "image_draws", 3, lambda wildcards: wildcards.sampler == "joint"),
    params:
        **take(config, sizes="sampling", prior_sd="deblurring.prior_sd"),
    script:
        "../scripts/replicate_deblurring.py"


rule replicate_funnel:
    input:
        funnels=f"{OUT}/data/funnel_demonstration.json",
    output:
        run=f"{OUT}/runs/replicates/funnel/{{sampler}}_seed{{seed}}.npz",
    log:
        f"{OUT}/logs/replicates/funnel_{{sampler}}_seed{{seed}}.log",
    wildcard_constraints:
        sampler="|".join(SAMPLERS),
        seed=r"\d+",
    conda:
        ENVIRONMENT
    resources:
        **needs(**costs.funnels(config, 1, [1]), sampling=True),
    params:
        **take(config, sizes="sampling"),
    script:
        "../scripts/replicate_funnel.py"


rule replicate_theory:
    output:
        tables=f"{OUT}/runs/replicates/theory/seed{{seed}}.npz",
    log:
        f"{OUT}/logs/replicates/theory_seed{{seed}}.log",
    wildcard_constraints:
        seed=r"\d+",
    conda:
        ENVIRONMENT
    resources:
        **needs(**costs.theory(config)),
    params:
        **take(config, draws="theory.draws"),
    script:
        "../scripts/replicate_theory.py"


if CLAIMED:
    BEYOND_DRAWS = {name: take(config, draws=f"beyond.{name}.draws") for name in CLAIMED}

    rule replicate_beyond:
        input:
            data=f"{OUT}/data/beyond/{{experiment}}.npz",
        output:
            run=f"{OUT}/runs/replicates/beyond/{{experiment}}/{{sampler}}_seed{{seed}}.npz",
        log:
            f"{OUT}/logs/replicates/{{experiment}}_{{sampler}}_seed{{seed}}.log",
        wildcard_constraints:
            seed=r"\d+",
        conda:
            ENVIRONMENT
        resources:
            **needs(**costs.counts(config)),
        params:
            draws=lambda wildcards: BEYOND_DRAWS[wildcards.experiment]["draws"],
            made_with=lambda wildcards: BEYOND_DRAWS[wildcards.experiment]["made_with"],
        script:
            "../scripts/replicate_beyond.py"


# For each table of replicates, the files that its rows come from.
REPLICATE_RUNS = {
    "deblurring": expand(
        rules.replicate_deblurring.output.run, replicate=REPLICATES, sampler=SAMPLERS
    ),
    "funnel": expand(rules.replicate_funnel.output.run, seed=plan.funnel(config), sampler=SAMPLERS),
    **{
        name: [
            f"{OUT}/runs/replicates/beyond/{name}/{sampler}_seed{seed}.npz"
            for seed in plan.beyond(config)
            for sampler in samplers
        ]
        for name, samplers in CLAIMED.items()
    },
}
REPLICATE_TABLES = {
    table: f"{OUT}/figures/replicates/{table}.csv"
    for name, paths in REPLICATE_RUNS.items()
    for table in (["blur", "pixels"] if name == "deblurring" else [name])
    if paths
}

if REPLICATE_TABLES:

    rule replicate_tables:
        input:
            **REPLICATE_RUNS,
            **{f"{name}_data": f"{OUT}/data/beyond/{name}.npz" for name in CLAIMED},
            images=expand(rules.blur_replicate.output.data, replicate=REPLICATES),
        output:
            **REPLICATE_TABLES,
        log:
            f"{OUT}/logs/replicates/tables.log",
        localrule: True
        conda:
            ENVIRONMENT
        script:
            "../scripts/replicate_tables.py"
