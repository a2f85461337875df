# Semi-blind deblurring: one observation, three samplers, and every pixel's diagnostics.

from marco_paper import costs
from marco_paper.cluster import two_at_a_time
from marco_paper.pictures import own_picture
from marco_paper.recipes import take
from marco_paper.sampler_names import BATCHED, FAST, SAMPLERS

DEBLURRING = config["deblurring"]
IMAGE_DRAWS = f"{OUT}/runs/deblurring/{{sampler}}_x.npy"
DEBLURRING_RUN = f"{OUT}/runs/deblurring/{{sampler}}.npz"
beside_another = two_at_a_time(workflow, OUT, (len(SAMPLERS) + 1) * costs.image_draws_bytes(config))


rule blur_image:
    input:
        own_picture(DEBLURRING["image"]),
    output:
        data=f"{OUT}/data/deblurring.npz",
    log:
        f"{OUT}/logs/deblurring/data.log",
    priority: 1
    localrule: True
    conda:
        ENVIRONMENT
    params:
        **take(
            config,
            settings=[
                f"deblurring.{key}" for key in ("seed", "image", "size", "blur", "noise_sd")
            ],
        ),
    script:
        "../scripts/blur_image.py"


rule sample_deblurring:
    input:
        data=rules.blur_image.output.data,
    output:
        run=DEBLURRING_RUN,
        draws=IMAGE_DRAWS if DEBLURRING["keep_draws"] else temp(IMAGE_DRAWS),
    log:
        f"{OUT}/logs/deblurring/sample_{{sampler}}.log",
    wildcard_constraints:
        sampler="|".join(SAMPLERS),
    priority: 1
    conda:
        ENVIRONMENT
    threads: beside_another(threads_for(costs.deblurring(config)["seconds"]))
    resources:
        **needs(**costs.deblurring(config), sampling=True),
    params:
        **take(config, sizes="sampling", prior_sd="deblurring.prior_sd"),
    script:
        "../scripts/sample_deblurring.py"


# The two variants whose image draws are not needed: only their chains and times are.
use rule sample_deblurring as time_deblurring with:
    output:
        run=DEBLURRING_RUN,
    wildcard_constraints:
        sampler=f"{BATCHED}|{FAST}",


rule diagnose_pixels:
    input:
        run=DEBLURRING_RUN,
        draws=IMAGE_DRAWS,
    output:
        pixels=f"{OUT}/diagnostics/deblurring/{{sampler}}.npz",
    log:
        f"{OUT}/logs/deblurring/diagnose_{{sampler}}.log",
    priority: 2
    conda:
        ENVIRONMENT
    threads: beside_another(threads_for(costs.pixel_diagnostics(config)["seconds"]))
    resources:
        **needs(**costs.pixel_diagnostics(config)),
    script:
        "../scripts/diagnose_pixels.py"


rule deblurring_tables:
    input:
        data=rules.blur_image.output.data,
        runs=expand(DEBLURRING_RUN, sampler=[*SAMPLERS, BATCHED]),
        pixels=expand(rules.diagnose_pixels.output.pixels, sampler=SAMPLERS),
        kept=expand(IMAGE_DRAWS, sampler=SAMPLERS if DEBLURRING["keep_draws"] else []),
    output:
        parameters=f"{OUT}/figures/deblurring/blur_parameter_metrics.csv",
        timings=f"{OUT}/figures/deblurring/sampler_timings.csv",
        pixels=f"{OUT}/figures/deblurring/pixel_metrics.csv",
        section=f"{OUT}/sections/deblurring.json",
    log:
        f"{OUT}/logs/deblurring/tables.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/deblurring_tables.py"


rule deblurring_figures:
    input:
        data=rules.blur_image.output.data,
        pixels=rules.deblurring_tables.input.pixels,
    output:
        images=report(
            f"{OUT}/figures/deblurring/images.pdf",
            caption="../report/images.rst",
            category="Deblurring",
        ),
        violins=report(
            f"{OUT}/figures/deblurring/ess_mcse_violins.pdf",
            caption="../report/violins.rst",
            category="Deblurring",
        ),
    log:
        f"{OUT}/logs/deblurring/figures.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/deblurring_figures.py"


rule compare_kernels:
    input:
        data=rules.blur_image.output.data,
        runs=expand(DEBLURRING_RUN, sampler=["marco", FAST, BATCHED]),
    output:
        table=f"{OUT}/figures/deblurring/kernel_comparison.csv",
        figure=report(
            f"{OUT}/figures/deblurring/kernel_comparison.pdf",
            caption="../report/kernel_comparison.rst",
            category="Deblurring",
        ),
        section=f"{OUT}/sections/fast.json",
    log:
        f"{OUT}/logs/deblurring/compare_kernels.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/compare_kernels.py"
