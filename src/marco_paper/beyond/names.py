"""The second part's experiments and their samplers."""

CHAINS, WARMUP = 4, 500
SAMPLERS = {
    "tomography": ("spectral", "iterative", "gibbs"),
    "inexact": ("corrected", "uncorrected"),
    "counts": ("quadrature", "laplace", "nuts_centred", "nuts_noncentred"),
}
