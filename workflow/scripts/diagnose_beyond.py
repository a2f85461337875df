from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.beyond.scores import score_all

    score_all(snakemake.input.data, snakemake.input.runs, snakemake.output.scores)
