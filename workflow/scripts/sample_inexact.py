from marco_paper.job import job

with job(snakemake, share_process=True, quick_compilation=True):
    from marco_paper.beyond.cases import sample_all
    from marco_paper.beyond.inexact import draw

    run = snakemake.wildcards.sampler, int(snakemake.wildcards.seed), snakemake.params.draws
    sample_all(draw, snakemake.input.data, *run, snakemake.output.run)
