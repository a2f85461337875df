from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.deblurring.tables import write_tables

    given = snakemake.input
    write_tables(given.data, given.runs, given.pixels, snakemake.output)
