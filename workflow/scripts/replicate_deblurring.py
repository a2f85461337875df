from marco_paper.job import job

# At smoke sizes, compiling takes longer than sampling.
with job(snakemake, share_process=True, quick_compilation=snakemake.config["smoke"]):
    from marco_paper.replicates._sampling import deblurring

    given = snakemake.wildcards.sampler, snakemake.params.sizes, snakemake.params.prior_sd
    deblurring(snakemake.input.data, *given, snakemake.output.run)
