from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.provenance import write_provenance

    given = snakemake.params
    digest = given.get("workflow_digest")
    write_provenance(snakemake.output.record, given.config, snakemake.input, digest)
