from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.deblurring.pixels import diagnose_pixels

    diagnose_pixels(snakemake.input.run, snakemake.input.draws, snakemake.output.pixels)
