from marco_paper.job import job

with job(snakemake):
    from marco_paper.deblurring.pixels import diagnose_pixels

    diagnose_pixels(snakemake.input.run, snakemake.input.draws, snakemake.output.pixels)
