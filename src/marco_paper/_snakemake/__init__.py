"""All that touches Snakemake's insides. Rules reach it through `build` and `cluster`."""

from marco_paper._platform import require_unix

require_unix()  # before any module here imports what Windows lacks
