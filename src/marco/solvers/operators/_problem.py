"""An inverse problem in standard form: d = B z + noise, with z and the noise both white.

B = P A L. A keeps the observed rows, weighted. L unwhitens z. P projects off the image of the
prior's null space, which is what integrating its flat coefficients out does.
"""

from typing import NamedTuple

import numpy as np

from marco.solvers.operators._checks import Quality
from marco.solvers.operators._operator import Operator
from marco.solvers.operators._priors import GaussianPrior

PROBES = 16


class Data(NamedTuple):
    values: np.ndarray  # [observed, 1], times `scales`
    scales: np.ndarray  # [observed, 1]: the roots of the weights
    observed: np.ndarray  # a flag for each of the operator's rows


class Problem:
    def __init__(self, operator: Operator, data: Data, prior: GaussianPrior) -> None:
        self.operator, self.data, self.prior = operator, data, prior
        self.rows, flat = len(data.values), prior.null.shape[1]
        self.count = self.rows - flat  # the data that are left after the projection
        self._plain = bool(data.observed.all() and (data.scales == 1).all())
        if operator.lanes == 1 and flat:
            images = self.forward(prior.null)[None]
        else:
            images = np.empty((operator.lanes, self.rows, flat))
            for i in range(flat):
                images[..., i] = self.forward(np.tile(prior.null[:, [i]], operator.lanes)).T
        # For each lane, A N = image @ triangle.
        self.image, self.triangle = np.linalg.qr(images)

    def forward(self, x: np.ndarray) -> np.ndarray:
        found = self.operator.forward(x)
        return found if self._plain else self.data.scales * found[self.data.observed]

    def adjoint(self, vectors: np.ndarray) -> np.ndarray:
        if self._plain:
            return self.operator.adjoint(vectors)
        padded = np.zeros((len(self.data.observed), vectors.shape[1]))
        padded[self.data.observed] = self.data.scales * vectors
        return self.operator.adjoint(padded)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        if self.operator.lanes == 1:
            return vectors - self.image[0] @ (self.image[0].T @ vectors)
        return vectors - (self.image @ (self.image.mT @ vectors.T[..., None]))[..., 0].T

    def standard(self, z: np.ndarray) -> np.ndarray:
        return self.project(self.forward(self.prior.unwhiten(z)))

    def standard_adjoint(self, vectors: np.ndarray) -> np.ndarray:
        return self.prior.unwhiten_adjoint(self.adjoint(self.project(vectors)))

    def flat_part(self, along_image: np.ndarray) -> np.ndarray:
        """The null vector whose image has these coordinates."""
        return self.prior.null @ np.linalg.solve(self.triangle[0], along_image)

    def log_flat_volume(self) -> np.ndarray:
        """What integrating the flat coefficients out leaves of each lane's operator."""
        return -np.log(abs(np.diagonal(self.triangle, axis1=1, axis2=2))).sum(axis=1)

    def energy(self) -> float:
        """About ‖B‖², in the Frobenius norm."""
        probes = np.random.default_rng(0).standard_normal((self.rows, PROBES))
        return float(np.sum(self.standard_adjoint(probes) ** 2) / PROBES)

    def check_determined(self, quality: Quality) -> None:
        flat = self.prior.null.shape[1]
        if not flat:
            return
        gains = np.linalg.svd(self.triangle[0], compute_uv=False) / self.data.scales.min()
        seen = np.sum(gains > max(1e-9, 100 * quality.rounding) * quality.gain)
        if seen < flat:
            raise ValueError(
                f"The posterior is improper: the prior is flat on its null space, of {flat} "
                f"dimensions, and the data pin down only {seen} of them. Under the Laplacian, "
                'that is the constant level of x. Add data that see it, or pass prior="identity" '
                "or a precision that is not singular there."
            )
        if self.count < 1:
            raise ValueError(
                f"The prior's null space takes up all {self.rows} data, and none is left to tell "
                "the rest of x. Add data, or pass a prior that is not singular."
            )
