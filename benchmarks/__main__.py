"""Run the benchmarks, alone on the machine."""

import argparse
import importlib
from importlib import metadata
from pathlib import Path

from benchmarks import _headline, _report

SUITES = (
    "speed",
    "scaling",
    "own_models",
    "sparse",
    "counts",
    "everyday",
    "waiting",
    "operators",
    "restoration",
    "paper",
    "tricks",
)
PACKAGES = (
    "jax",
    "numpy",
    "scipy",
    "blackjax",
    "arviz",
    "numpyro",
    "pymc",
    "nutpie",
    "scikit-image",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--outdir", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--against", type=Path, help="an earlier run's table, to compare with")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite is called {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")

    options.outdir.mkdir(parents=True, exist_ok=True)
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    print(", ".join(f"{name} {installed.get(name, 'is missing')}" for name in PACKAGES), flush=True)
    rows = []
    for suite in options.suites or SUITES:
        found = importlib.import_module(f"benchmarks.{suite}").run(options.repeats)
        print(_report.as_text(_report.tabulate(found)), flush=True)
        rows += found
        table = _report.tabulate(rows)  # after each suite, so that an interruption loses little
        table.to_csv(options.outdir / "benchmarks.csv", index=False)
        _report.plot(table, options.outdir / "benchmarks.png")
        _headline.plot(table, options.outdir / "gains.png")
    missed = table[table["verdict"] == "MISSED"]
    print(f"\n{len(missed)} of {(table['verdict'] != '').sum()} limits were missed.")
    print(_report.as_text(missed))
    lost = table[table["measure"].str.contains("MarCo loses")]
    print(f"\nMarCo loses in {len(lost)} comparisons.\n{_report.as_text(lost)}")
    if options.against:
        print(f"\nBeside {options.against}:\n{_report.beside(table, options.against)}")
    print(f"\nThe table and the plots are in {options.outdir}.")


if __name__ == "__main__":
    main()
