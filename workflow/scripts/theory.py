from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.theory.compute import compute
    from marco_paper.theory.store import save_tables

    settings = snakemake.params.settings
    save_tables(snakemake.output.tables, settings, compute(**settings))
