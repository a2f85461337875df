import os

# Snakemake's SLURM plugin queries the controller at every start. Keep it from any but our own.
os.environ["SLURM_CONF"] = os.devnull
