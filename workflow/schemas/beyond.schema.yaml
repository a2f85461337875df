# Further properties for config.schema.yaml: the second part's. A config file may leave them all out.
parts: {type: string, enum: [auto, both, first], default: auto}

beyond:
  <<: &block {type: object, additionalProperties: false, default: {}}
  properties:
    seeds:
      <<: &list {type: array, minItems: 1, uniqueItems: true}
      items: {type: integer, minimum: 0, maximum: 2147483647}
      default: [0]

    tomography:
      <<: *block
      properties:
        sides:
          <<: *list
          items: {type: integer, minimum: 8, maximum: 256}
          default: [16, 32, 64]
          smoke: [8, 12]
        draws: &draws {type: integer, minimum: 40, default: 1000, smoke: 40}

    inexact:
      <<: *block
      properties:
        side: {type: integer, minimum: 8, maximum: 32, default: 16, smoke: 8}
        tolerances:
          <<: *list
          items: {type: number, minimum: 1.0e-10, exclusiveMaximum: 1}
          default: [1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5]
          smoke: [1.0e-2]
        dropped:
          <<: *list
          items: {type: number, exclusiveMinimum: 0, maximum: 0.9}
          default: [0.3, 0.1, 0.03, 0.01]
          smoke: [0.3]
        draws: {<<: *draws, default: 2000}

    counts:
      <<: *block
      properties:
        groups: {type: integer, minimum: 20, maximum: 100000, default: 500, smoke: 40}
        observations:
          <<: *list
          items: {type: integer, minimum: 2, maximum: 200}
          default: [2, 4, 16]
          smoke: [2]
        draws: *draws

    robust:
      <<: *block
      properties:
        groups: {type: integer, minimum: 20, maximum: 2000, default: 200, smoke: 40}
        observations: {type: integer, minimum: 2, maximum: 20, default: 4}
        draws: *draws
