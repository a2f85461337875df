# Snakemake reads this on every run, beside any --profile. It lets the same command finish a
# run that was killed.

# The workflow holds its own lock on the output folder, which ends with the process.
nolock: true
rerun-incomplete: true

# Start the job of highest priority first, so that image draws are diagnosed and removed before
# the next sampler writes its own.
scheduler: greedy

# Everything but `source-cache`, which would need a home folder that can be written.
shared-fs-usage:
  - persistence
  - input-output
  - software-deployment
  - software-deployment-cache
  - sources
  - storage-local-copies
