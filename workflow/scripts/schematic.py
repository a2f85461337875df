from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.schematic import schematic
    from marco_paper.style import save_figure

    save_figure(snakemake.output.figure, schematic())
