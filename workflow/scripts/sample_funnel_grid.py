from marco_paper.job import job

with job(snakemake, share_process=True, quick_compilation=True):
    from marco_paper.funnel.sampling import scale

    sampler, seed = snakemake.wildcards.sampler, int(snakemake.wildcards.seed)
    scale(snakemake.input.funnels, sampler, seed, snakemake.params.sizes, snakemake.output.run)
