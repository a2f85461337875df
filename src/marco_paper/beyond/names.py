"""The second part's experiments and their samplers."""

CHAINS, WARMUP = 4, 500
SAMPLERS = {
    "tomography": ("spectral", "iterative", "gibbs"),
    "inexact": ("corrected", "uncorrected"),
    "counts": ("quadrature", "laplace", "nuts_centred", "nuts_noncentred"),
}
# An earlier release's rules run whatever is in SAMPLERS, and have no rule for this experiment.
EXPERIMENTS = SAMPLERS | {"robust": ("transport",)}
