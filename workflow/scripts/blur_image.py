from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.deblurring.data import synthesize

    synthesize(snakemake.output.data, snakemake.params.settings)
