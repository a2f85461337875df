# Every stage at a size that takes seconds. These settings go on top of config.yaml.
outdir: results/smoke
smoke: true

sampling:
  chains: 4
  warmup: 150
  draws: 100

deblurring:
  size: 16

funnel:
  scaling:
    seeds: [0]

theory:
  draws: 1000

calibration:
  size: 6
  replicates: 40

restoration:
  size: 64
  images: [camera]
