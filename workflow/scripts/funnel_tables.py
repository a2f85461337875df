from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.funnel.tables import write_tables

    write_tables(snakemake.input.demonstration, snakemake.input.scaling, snakemake.output)
