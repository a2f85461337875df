from marco_paper.job import job

# A smoke build's times prove nothing, so it need not pay for a fresh process.
smoke = snakemake.config["smoke"]
with job(snakemake, share_process=smoke, quick_compilation=smoke):
    from marco_paper.beyond._robust import draw
    from marco_paper.beyond.cases import sample_all

    run = snakemake.wildcards.sampler, int(snakemake.wildcards.seed), snakemake.params.draws
    sample_all(draw, snakemake.input.data, *run, snakemake.output.run)
