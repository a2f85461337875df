"""One chain of CUQIpy's Gibbs sampler, until a time limit. It runs in CUQIpy's own environment.

python _cuqi_gibbs.py FOLDER SEED SECONDS SOLVER_STEPS
"""

import sys
import time
from pathlib import Path

import numpy as np
from cuqi.distribution import GMRF, Gamma, Gaussian, JointDistribution
from cuqi.geometry import Image2D
from cuqi.model import LinearModel
from cuqi.sampler import Conjugate, HybridGibbs, LinearRTO
from scipy import sparse

folder, (seed, seconds, steps) = Path(sys.argv[1]), map(int, sys.argv[2:])
matrix, given = sparse.load_npz(folder / "matrix.npz"), dict(np.load(folder / "problem.npz"))
image, transpose = Image2D(given["x"].shape), matrix.T.tocsr()
np.random.seed(seed)

noise = Gamma(*given["noise_law"], name="noise")
prior = Gamma(*given["prior_law"], name="prior")
# Its Q is ours, but for 1.5e-8 that it adds to the diagonal.
x = GMRF(np.zeros(image.par_dim), lambda prior: prior, "neumann", geometry=image, name="x")
assert abs(x._prec_op.get_matrix() - sparse.load_npz(folder / "precision.npz")).max() == 0

start = time.perf_counter()
model = LinearModel(
    lambda x: matrix @ x.ravel(),
    lambda d: (transpose @ d).reshape(image.fun_shape),
    len(given["data"]),
    image,
)
data = Gaussian(model(x), prec=lambda noise: noise, name="data")
samplers = {
    "x": LinearRTO(maxit=steps, initial_point=given["x"].ravel()),
    "noise": Conjugate(initial_point=given["noise"]),
    "prior": Conjugate(initial_point=given["prior"]),
}
gibbs = HybridGibbs(JointDistribution(noise, prior, x, data)(data=given["data"]), samplers)
draws = []
while time.perf_counter() - start < seconds:
    gibbs.step()
    draws.append(
        np.concatenate([np.ravel(gibbs.current_samples[n]) for n in ("noise", "prior", "x")])
    )
np.savez(folder / f"chain{seed}.npz", draws=draws, seconds=time.perf_counter() - start)
