# Further properties for config.schema.yaml. A config file may leave them all out.
small_replicates:
  type: object
  additionalProperties: false
  default: {}
  properties:
    seeds:
      <<: &list {type: array, uniqueItems: true}
      items: {type: integer, minimum: 0, maximum: 2147483647}
      default: [1, 2]
      smoke: [1]
    experiments:
      <<: *list
      items: {type: string, enum: [theory, deblurring, funnel, beyond]}
      default: [theory, deblurring, funnel, beyond]
      smoke: [deblurring, funnel]
    images:
      <<: *list
      items: {type: string, format: path, title: camera or the path of an image file}
      default: [astronaut]
      smoke: [camera]
    size: {type: integer, minimum: 8, maximum: 2048, default: 32}
