from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.files import write_text
    from marco_paper.manuscript.render import render_manuscript

    given = snakemake.input
    results = [*given.results, given.provenance]
    source = render_manuscript(given.main, given.templates, results, snakemake.config)
    write_text(snakemake.output.source, source)
