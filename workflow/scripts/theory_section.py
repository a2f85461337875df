from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.files import write_json
    from marco_paper.style import save_figure
    from marco_paper.theory import figures, section
    from marco_paper.theory.store import load_tables

    tables, output = load_tables(snakemake.input.tables), snakemake.output
    write_json(output.section, section.values(tables))
    for draw in (figures.distances, figures.peskun, figures.gain, figures.mixing):
        save_figure(output[draw.__name__], draw(tables))
