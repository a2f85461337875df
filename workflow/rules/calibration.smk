# Simulation-based calibration, and recovering the blur from an image that the prior drew.
# Both run on the CPU on purpose: they are short, and no time of theirs is reported.

from marco_paper.recipes import take

CALIBRATION_PIXELS = config["calibration"]["replicates"] * config["calibration"]["size"] ** 2
RECOVERY_STEPS = config["sampling"]["chains"] * (
    config["sampling"]["warmup"] + config["sampling"]["draws"]
)


rule calibration:
    output:
        ranks=f"{OUT}/runs/calibration.npz",
    log:
        f"{OUT}/logs/calibration.log",
    conda:
        ENVIRONMENT
    resources:
        **needs(
            mem_mb=520 + CALIBRATION_PIXELS / 500,
            seconds=10 + CALIBRATION_PIXELS / 5000,
        ),
    params:
        **take(config, settings="calibration"),
    script:
        "../scripts/calibration.py"


rule recovery:
    output:
        draws=f"{OUT}/runs/recovery.npz",
    log:
        f"{OUT}/logs/recovery.log",
    conda:
        ENVIRONMENT
    resources:
        **needs(
            mem_mb=600 + config["deblurring"]["size"] ** 2 / 1000,
            seconds=8 + RECOVERY_STEPS * config["deblurring"]["size"] ** 2 / 1e8,
        ),
    params:
        **take(
            config,
            settings=[
                "sampling.*",
                "calibration.seed",
                *(f"deblurring.{key}" for key in ("size", "blur", "noise_sd", "prior_sd")),
            ],
        ),
    script:
        "../scripts/recovery.py"


rule calibration_section:
    input:
        calibration=rules.calibration.output.ranks,
        prior_draw=rules.recovery.output.draws,
        photograph=f"{OUT}/data/deblurring.npz",
        photograph_run=f"{OUT}/runs/deblurring/marco.npz",
        blur_metrics=f"{OUT}/figures/deblurring/blur_parameter_metrics.csv",
    output:
        **{
            name: report(
                f"{OUT}/figures/calibration/{name}.pdf",
                caption=f"../report/calibration_{name}.rst",
                category="Calibration",
            )
            for name in ("ranks", "recovery")
        },
        section=f"{OUT}/sections/calibration.json",
    log:
        f"{OUT}/logs/calibration_section.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/calibration_section.py"
