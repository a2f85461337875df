from marco_paper.job import job

with job(snakemake):
    from marco_paper.deblurring.sampling import sample

    sample(
        snakemake.input.data,
        snakemake.wildcards.sampler,
        snakemake.params.sizes,
        snakemake.params.prior_sd,
        snakemake.output.run,
        snakemake.output.get("draws"),
    )
