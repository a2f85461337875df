"""The workflow around a stage of a user's own that takes no time, in place of the study's."""

import re

from workflow.support import workspace

TEX = "results/smoke/paper.tex"

RULES = """
from marco_paper.recipes import take


rule draw:
    output:
        run=f"{OUT}/runs/toy_{{seed}}.json",
    log:
        f"{OUT}/logs/draw_{{seed}}.log",
    resources:
        **needs(mem_mb=100, seconds=1, sampling=True),
    params:
        **take(config, draws="sampling.draws"),
    script:
        "../scripts/draw.py"


rule summarise:
    input:
        expand(rules.draw.output.run, seed=config["funnel"]["scaling"]["seeds"]),
    output:
        section=f"{OUT}/sections/toy.json",
    log:
        f"{OUT}/logs/summarise.log",
    localrule: True
    script:
        "../scripts/summarise.py"
"""

SCRIPT = """
from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.files import write_json

    {}
"""

FILES = {
    "workflow/rules/toy.smk": RULES,
    "workflow/scripts/draw.py": SCRIPT.format(
        "import model; print('seed', snakemake.wildcards.seed); "
        "write_json(snakemake.output.run, model.draw(snakemake.params.draws, snakemake))"
    ),
    "workflow/scripts/summarise.py": SCRIPT.format(
        "total = sum(int(open(path).read()) for path in snakemake.input); "
        "write_json(snakemake.output.section, {'total': total})"
    ),
    "workflow/scripts/model.py": "def draw(draws, snakemake):\n    return draws\n",
    "paper/sections/10_toy.tex.j2": "Total << total >> from << config.sampling.draws >> draws.",
}


def toy(parent, name="étude 1", model=None):
    """A laid-out folder. `model` is the body of the function that each `draw` job calls."""
    folder = workspace(parent, name)
    stage = folder / "workflow/rules/manuscript.smk"
    closing = re.sub(r"rule schematic:\n(.+\n)+", "", stage.read_text())
    for path in (*folder.glob("workflow/rules/*"), *folder.glob("paper/sections/*")):
        path.unlink()
    stage.write_text(closing)
    for path, text in FILES.items():
        (folder / path).write_text(text)
    if model:
        (folder / "workflow/scripts/model.py").write_text(f"def draw(draws, snakemake):{model}")
    return folder
