"""What the Snakefile does around its jobs."""

from marco_paper._snakemake._hooks import (
    begin,
    configure,
    environment,
    fingerprint,
    pdf_if_possible,
    products,
    tidy,
    watch,
)

__all__ = [
    "begin",
    "configure",
    "environment",
    "fingerprint",
    "pdf_if_possible",
    "products",
    "tidy",
    "watch",
]
