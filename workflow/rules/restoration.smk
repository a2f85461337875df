# Photographs that are not periodic: `marco.deblur` beside the paper's model.

from marco_paper.pictures import own_picture
from marco_paper.recipes import take

RESTORATION = config["restoration"]


rule restore_photographs:
    input:
        [path for image in RESTORATION["images"] for path in own_picture(image)],
    output:
        run=f"{OUT}/runs/restoration.npz",
    log:
        f"{OUT}/logs/restoration/restore.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **needs(
            mem_mb=1200,
            seconds=len(RESTORATION["images"]) * (10 + RESTORATION["size"] ** 2 / 6000),
            sampling=True,
        ),
    params:
        **take(config, settings="restoration"),
    script:
        "../scripts/restore_photographs.py"


rule present_restoration:
    input:
        run=rules.restore_photographs.output.run,
    output:
        section=f"{OUT}/sections/restoration.json",
        table=f"{OUT}/figures/restoration/scores.csv",
        figure=report(
            f"{OUT}/figures/restoration/photographs.pdf",
            caption="../report/restoration.rst",
            category="Restoration",
        ),
    log:
        f"{OUT}/logs/restoration/present.log",
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/present_restoration.py"
