# snakemake --profile slurm
#
# The samplers ask for a GPU. To run them on CPUs, set `device: cpu` in ../config.yaml, or add
# `--config device=cpu`.

# ---- Your site: uncomment what it needs. Nothing else has to change. --------------------------
default-resources:
  # slurm_account: my_project
  # slurm_partition: batch      # for every job
  # gpu_partition: gpu          # in its place, for the jobs that use a GPU
  # gpu_type: a100              # as `sinfo -o %G` names it
  # mem_mb: 8000                # the least that a job asks for
  # runtime: 60                 # the same, in minutes
  gpu_request: gpus             # for sbatch --gpus=TYPE:1; or gres, for --gres=gpu:TYPE:1
# -----------------------------------------------------------------------------------------------

executor: slurm
jobs: 32  # in the queue at a time
max-threads: 2  # CPUs a job. With `device: cpu` the deblurring jobs can use up to 8.
local-cores: 2  # tables, figures and TeX run on the login node

# A job lost to a time limit, a node or scancel is tried again, with twice the memory and time.
retries: 2
keep-going: true
show-failed-logs: true
latency-wait: 60  # seconds for a job's files to show on the login node

# Hand sbatch a script and not a --wrap string, in which a shell would expand parts of a path.
slurm-pass-command-as-script: true

# Without `slurm_account` the plugin tries to guess one. This sends none:
# slurm-no-account: true
