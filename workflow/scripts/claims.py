from pathlib import Path

from marco_paper.job import job

with job(snakemake, share_process=True):
    from marco_paper import recipes
    from marco_paper.claims import errata, table
    from marco_paper.files import write_csv, write_json

    given, output = snakemake.input, snakemake.output
    csvs = {name: [given[name]] for name in ("blur", "timings", "pixels", "scaling")}
    csvs["funnel"] = given.funnel
    csvs |= {Path(path).stem: [path] for path in given.get("beyond", ())}
    jobs = recipes.records(Path(output.table).parent, given)
    settings = recipes.as_made(snakemake.params.settings, jobs)
    evidence = table.read_evidence(given.theory, csvs, settings)
    rows = table.judged(evidence)
    write_csv(output.table, table.csv_rows(rows))
    write_json(output.section, table.section_values(rows))
    write_json(output.errata, errata.values(evidence))
