from marco_paper.job import job

with job(snakemake):
    from marco_paper.calibration.compute import calibrate

    calibrate(snakemake.output.ranks, **snakemake.params.settings)
