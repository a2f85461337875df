from marco_paper.job import job

with job(snakemake, share_process=True, quick_compilation=True):
    from marco_paper.replicates._beyond import sample_few

    run = snakemake.wildcards.sampler, int(snakemake.wildcards.seed), snakemake.params.draws
    sample_few(snakemake.input.data, *run, snakemake.output.run)
