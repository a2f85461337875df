from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.funnel.sampling import demonstrate

    given = snakemake.params
    demonstrate(snakemake.input.funnels, given.seed, given.sizes, dict(snakemake.output.items()))
