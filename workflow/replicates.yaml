# Ten seeds and four images, all at the paper's sizes. These settings go on top of config.yaml:
#
#     snakemake --profile slurm --configfile workflow/replicates.yaml
outdir: results/replicates

deblurring:
  seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
  images: [camera, astronaut, chelsea, coffee]

funnel:
  demonstration:
    seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
  scaling:
    seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]

theory:
  seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]

beyond:
  seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]

small_replicates:
  seeds: []
