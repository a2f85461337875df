from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.calibration import section
    from marco_paper.files import write_json
    from marco_paper.runs import load
    from marco_paper.style import save_figure
    from marco_paper.theory.store import read_table

    given, output = snakemake.input, snakemake.output
    calibration, images = load(given.calibration), (load(given.prior_draw), load(given.photograph))
    recovery = section.recovery_values(*images, read_table(given.blur_metrics))
    write_json(output.section, section.calibration_values(calibration) | {"recovery": recovery})
    save_figure(output.ranks, section.ranks_figure(calibration))
    save_figure(output.recovery, section.recovery_figure(*images, load(given.photograph_run)))
