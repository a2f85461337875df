# The second part: tomography under refinement, inexact ingredients, counts, and heavy tails.
# It runs on CPUs on purpose: its models are small, and the operators' algebra is not JAX's.

from marco_paper import costs
from marco_paper.beyond import names as beyond_names
from marco_paper.cluster import few_workers
from marco_paper.recipes import take

BEYOND_SAMPLERS, BEYOND_TABLES = {}, []

if config["parts"] == "both":
    BEYOND_SAMPLERS = {
        name: samplers
        for name, samplers in beyond_names.EXPERIMENTS.items()
        if name in config["beyond"]
    }
    BEYOND_TABLES = [f"{OUT}/figures/beyond/{name}.csv" for name in BEYOND_SAMPLERS]
    BEYOND_DATA = {
        name: take(config, settings=[f"beyond.{name}.{key}" for key in block if key != "draws"])
        for name, block in config["beyond"].items()
        if name in BEYOND_SAMPLERS
    }

    rule beyond_data:
        output:
            data=f"{OUT}/data/beyond/{{experiment}}.npz",
        log:
            f"{OUT}/logs/beyond/data_{{experiment}}.log",
        priority: 1
        conda:
            ENVIRONMENT
        resources:
            **needs(**costs.tomography(config)),
        params:
            settings=lambda wildcards: BEYOND_DATA[wildcards.experiment]["settings"],
            made_with=lambda wildcards: BEYOND_DATA[wildcards.experiment]["made_with"],
        script:
            "../scripts/beyond_data.py"

    rule sample_tomography:
        input:
            data=f"{OUT}/data/beyond/tomography.npz",
        output:
            run=f"{OUT}/runs/beyond/tomography/{{sampler}}_seed{{seed}}.npz",
        log:
            f"{OUT}/logs/beyond/tomography_{{sampler}}_seed{{seed}}.log",
        wildcard_constraints:
            sampler="|".join(BEYOND_SAMPLERS["tomography"]),
            seed=r"\d+",
        conda:
            ENVIRONMENT
        resources:
            **needs(**costs.tomography(config)),
        params:
            **take(config, draws="beyond.tomography.draws"),
        script:
            "../scripts/sample_tomography.py"

    rule sample_inexact:
        input:
            data=f"{OUT}/data/beyond/inexact.npz",
        output:
            run=f"{OUT}/runs/beyond/inexact/{{sampler}}_seed{{seed}}.npz",
        log:
            f"{OUT}/logs/beyond/inexact_{{sampler}}_seed{{seed}}.log",
        wildcard_constraints:
            sampler="|".join(BEYOND_SAMPLERS["inexact"]),
            seed=r"\d+",
        conda:
            ENVIRONMENT
        resources:
            **needs(**costs.inexact(config)),
            **few_workers(workflow, "funnel_grid"),
        params:
            **take(config, draws="beyond.inexact.draws"),
        script:
            "../scripts/sample_inexact.py"

    rule sample_counts:
        input:
            data=f"{OUT}/data/beyond/counts.npz",
        output:
            run=f"{OUT}/runs/beyond/counts/{{sampler}}_seed{{seed}}.npz",
        log:
            f"{OUT}/logs/beyond/counts_{{sampler}}_seed{{seed}}.log",
        wildcard_constraints:
            sampler="|".join(BEYOND_SAMPLERS["counts"]),
            seed=r"\d+",
        conda:
            ENVIRONMENT
        resources:
            **needs(**costs.counts(config)),
        params:
            **take(config, draws="beyond.counts.draws"),
        script:
            "../scripts/sample_counts.py"

    if "robust" in BEYOND_SAMPLERS:

        rule sample_robust:
            input:
                data=f"{OUT}/data/beyond/robust.npz",
            output:
                run=f"{OUT}/runs/beyond/robust/{{sampler}}_seed{{seed}}.npz",
            log:
                f"{OUT}/logs/beyond/robust_{{sampler}}_seed{{seed}}.log",
            wildcard_constraints:
                sampler="|".join(BEYOND_SAMPLERS["robust"]),
                seed=r"\d+",
            conda:
                ENVIRONMENT
            resources:
                **needs(**costs.robust(config)),
            params:
                **take(config, draws="beyond.robust.draws"),
            script:
                "../scripts/sample_robust.py"

    rule diagnose_beyond:
        input:
            data=rules.beyond_data.output.data,
            runs=lambda wildcards: [
                f"{OUT}/runs/beyond/{wildcards.experiment}/{sampler}_seed{seed}.npz"
                for sampler in BEYOND_SAMPLERS[wildcards.experiment]
                for seed in config["beyond"]["seeds"]
            ],
        output:
            scores=f"{OUT}/diagnostics/beyond/{{experiment}}.npz",
        log:
            f"{OUT}/logs/beyond/diagnose_{{experiment}}.log",
        localrule: True
        conda:
            ENVIRONMENT
        params:
            **take(config, seeds="beyond.seeds"),
        script:
            "../scripts/diagnose_beyond.py"

    rule present_beyond:
        input:
            **{name: f"{OUT}/diagnostics/beyond/{name}.npz" for name in BEYOND_SAMPLERS},
            phantoms=f"{OUT}/data/beyond/tomography.npz",
        output:
            **{
                name: report(
                    f"{OUT}/figures/beyond/{name}.pdf",
                    caption=f"../report/beyond_{name}.rst",
                    category="Beyond the paper",
                )
                for name in ("tomography", "inexact", "counts")
            },
            tables=BEYOND_TABLES,
            section=f"{OUT}/sections/beyond.json",
        log:
            f"{OUT}/logs/beyond/present.log",
        localrule: True
        conda:
            ENVIRONMENT
        script:
            "../scripts/present_beyond.py"
