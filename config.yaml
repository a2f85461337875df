# The study at the paper's sizes. docs/pipeline.md describes every key.
title: 'Sampling from the marginal: a reproduction of the MarCo study'
outdir: results/full

# Where the samplers run: cpu, gpu, or auto (a GPU on a cluster, and otherwise the CPU).
device: auto

# True prints on the first page that the sizes prove nothing.
smoke: false

# True keeps draws that other code or other package versions made, and the first page says so.
# A changed setting still samples again.
keep_old_draws: false

# first builds the reproduction alone, and both adds the experiments beyond the paper. auto is both,
# but for an output folder without recipes whose draws are kept.
parts: auto

sampling:
  chains: 8
  warmup: 4000
  draws: 4000

deblurring:
  seed: 0  # or a list, as in `seeds: [0, 1, 2]`, whose first fills the paper's tables
  image: camera  # one of scikit-image's pictures, or a file's path; or a list, as `images`
  size: 128
  blur:
    s1: 1.2
    s2: 2.4
    rho: 0.35
  noise_sd: 0.01
  prior_sd: 0.0625
  keep_draws: false  # true keeps each sampler's image draws, 2.1 GB at these sizes

funnel:
  demonstration:
    seed: 0  # or `seeds`
    sigma: 3
  scaling:
    seeds: [0, 1, 2, 3, 4]
    sigmas: [1, 2, 3]
    dims: [4, 16, 64, 256]

theory:
  seed: 0  # or `seeds`
  draws: 20000

calibration:
  seed: 0
  size: 12
  replicates: 500

restoration:
  seed: 0
  size: 256
  images: [camera, astronaut]

# The second part. Under `smoke: true`, those that you have not changed shrink.
beyond:
  seeds: [0]
  tomography:
    sides: [16, 32, 64]
    draws: 1000
  inexact:
    side: 16
    tolerances: [1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5]
    dropped: [0.3, 0.1, 0.03, 0.01]
    draws: 2000
  counts:
    groups: 500
    observations: [2, 4, 16]
    draws: 1000
  robust:
    groups: 200
    observations: 4
    draws: 1000

# Replicates that a laptop can afford, beside those that the lists above ask for. Each seed repeats
# each of these experiments at a small size. workflow/replicates.yaml has ten at the paper's sizes.
small_replicates:
  seeds: [1, 2]
  experiments: [theory, deblurring, funnel, beyond]
  images: [astronaut]  # for deblurring
  size: 32
