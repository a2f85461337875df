from marco_paper.job import job

with job(snakemake):
    from marco_paper.provenance import write_provenance

    write_provenance(snakemake.output.record, snakemake.params.config)
