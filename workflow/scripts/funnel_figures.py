from marco_paper.job import job

with job(snakemake, share_process=True):
    import pandas as pd

    from marco_paper import runs
    from marco_paper.funnel.figures import samples, scaling
    from marco_paper.style import save_figure

    for run, path in zip(snakemake.input.demonstration, snakemake.output.samples, strict=True):
        save_figure(path, samples(runs.load(run)))
    save_figure(snakemake.output.scaling, scaling(pd.read_csv(snakemake.input.runs)))
