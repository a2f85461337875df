from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.beyond.presentation import present

    present(snakemake.input, snakemake.output)
