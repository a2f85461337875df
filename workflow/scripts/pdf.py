from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.manuscript.typeset import typeset

    figures = f"{snakemake.config['outdir']}/figures"
    given, output = snakemake.input, snakemake.output
    typeset(given.source, given.bibliography, figures, output.pdf, output.get("archive"))
