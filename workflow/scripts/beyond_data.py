from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper.beyond import answers, cases

    make = getattr(answers, snakemake.wildcards.experiment)
    cases.save(snakemake.output.data, make(**snakemake.params.settings))
