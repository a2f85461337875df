from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.replicates._sampling import funnel

    sampler, seed = snakemake.wildcards.sampler, int(snakemake.wildcards.seed)
    funnel(snakemake.input.funnels, sampler, seed, snakemake.params.sizes, snakemake.output.run)
