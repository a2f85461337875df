from pathlib import Path

from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper import recipes
    from marco_paper.claims._outputs import write_claims
    from marco_paper.claims.table import read_evidence

    given, output = snakemake.input, snakemake.output
    csvs = {name: [given[name]] for name in ("blur", "timings", "pixels", "scaling")}
    csvs["funnel"] = given.funnel
    csvs |= {Path(path).stem: [path] for path in given.get("beyond", ())}
    jobs = recipes.records(Path(output.table).parent, given)
    settings = recipes.as_made(snakemake.params.settings, jobs)
    write_claims(read_evidence(given.theory, csvs, settings, given.get("further", ())), output)
