$schema: https://json-schema.org/draft/2020-12/schema
description: The settings of the study. docs/pipeline.md says what each one means.

$defs:
  seed: &seed {type: integer, minimum: 0, maximum: 2147483647}
  positive: &positive {type: number, exclusiveMinimum: 0}
  sigma: &sigma {type: number, minimum: 0.01, maximum: 20}
  list: &list {type: array, minItems: 1, uniqueItems: true}
  block: &block {type: object, additionalProperties: false}
  text: &text
    type: string
    pattern: '^[^\x00-\x1f]+$'
    description: one line of text. Put a backslash inside 'single quotes'
  picture: &picture {<<: *text, format: path, title: camera or the path of an image file}

<<: *block
required:
  [title, outdir, device, smoke, sampling, deblurring, funnel, theory, calibration, restoration]
properties:
  title: *text
  outdir:
    type: string
    format: path  # $NAME is replaced
    title: a folder, such as results/full
    pattern: '^[^{}\x00-\x1f]+$'
    description: a path on one line and without braces, which Snakemake takes for wildcards
  device: {type: string, enum: [auto, cpu, gpu]}
  smoke: {type: boolean}
  keep_old_draws: {type: boolean, default: false}

  sampling:
    <<: *block
    required: [chains, warmup, draws]
    properties:
      chains: {type: integer, minimum: 2, maximum: 1024}
      warmup: {type: integer, minimum: 20}
      draws: {type: integer, minimum: 20}

  deblurring:
    <<: *block
    required: [seed, image, size, blur, noise_sd, prior_sd, keep_draws]
    properties:
      seed: *seed
      image: *picture
      size: {type: integer, minimum: 8, maximum: 2048}
      blur:
        <<: *block
        required: [s1, s2, rho]
        properties:
          s1: *positive
          s2: *positive
          rho: {type: number, exclusiveMinimum: -1, exclusiveMaximum: 1}
      noise_sd: *positive
      prior_sd: *positive
      keep_draws: {type: boolean}

  funnel:
    <<: *block
    required: [demonstration, scaling]
    properties:
      demonstration:
        <<: *block
        required: [seed, sigma]
        properties:
          seed: *seed
          sigma: *sigma
      scaling:
        <<: *block
        required: [seeds, sigmas, dims]
        properties:
          seeds: {<<: *list, items: *seed}
          sigmas: {<<: *list, items: *sigma}
          dims: {<<: *list, items: {type: integer, minimum: 1}}

  theory:
    <<: *block
    required: [seed, draws]
    properties:
      seed: *seed
      draws: {type: integer, minimum: 100, maximum: 100000}

  calibration:
    <<: *block
    required: [seed, size, replicates]
    properties:
      seed: *seed
      size: {type: integer, minimum: 4, maximum: 24}
      replicates: {type: integer, minimum: 10, maximum: 2000}

  restoration:
    <<: *block
    required: [seed, size, images]
    properties:
      seed: *seed
      size: {type: integer, minimum: 64, maximum: 512}
      images: {<<: *list, items: *picture}
