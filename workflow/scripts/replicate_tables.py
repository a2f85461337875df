from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.replicates._tables import write_tables

    write_tables(snakemake.input, dict(snakemake.output.items()))
