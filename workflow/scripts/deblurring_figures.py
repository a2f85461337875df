from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper import runs
    from marco_paper.deblurring.figures import images, violins
    from marco_paper.style import save_figure

    pixels = runs.load_by_sampler(snakemake.input.pixels)
    save_figure(snakemake.output.images, images(runs.load(snakemake.input.data), pixels["marco"]))
    save_figure(snakemake.output.violins, violins(pixels))
