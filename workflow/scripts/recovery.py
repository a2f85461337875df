from marco_paper.job import job

with job(snakemake):
    from marco_paper.calibration.recovery import recover

    recover(snakemake.output.draws, **snakemake.params.settings)
