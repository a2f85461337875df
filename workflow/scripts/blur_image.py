from marco_paper.job import job

with job(snakemake):
    from marco_paper.deblurring.data import synthesize

    synthesize(snakemake.output.data, snakemake.params.settings)
