from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.calibration.compute import calibrate

    calibrate(snakemake.output.ranks, **snakemake.params.settings)
