from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.restoration.experiment import restore_photographs

    restore_photographs(snakemake.output.run, snakemake.params.settings)
