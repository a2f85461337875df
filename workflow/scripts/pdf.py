from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.manuscript.typeset import typeset

    figures = f"{snakemake.config['outdir']}/figures"
    typeset(snakemake.input.source, snakemake.input.bibliography, figures, snakemake.output.pdf)
