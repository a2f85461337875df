from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.replicates._theory import repeat

    repeat(snakemake.output.tables, int(snakemake.wildcards.seed), snakemake.params.draws)
