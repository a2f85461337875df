from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.deblurring.fast import write_comparison

    write_comparison(snakemake.input.data, snakemake.input.runs, snakemake.output)
