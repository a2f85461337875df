from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.funnel.data import write_funnels

    write_funnels(snakemake.output.funnels, **snakemake.params.grid)
