from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.calibration.recovery import recover

    recover(snakemake.output.draws, **snakemake.params.settings)
