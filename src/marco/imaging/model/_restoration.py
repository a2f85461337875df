"""The result of a restoration."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marco.core._arguments import whole


@dataclass(frozen=True, eq=False, repr=False)
class Restoration:
    """What `marco.deblur` returns.

    Attributes:
        mean: The posterior mean of the sharp image, in the input's shape.
        std: The posterior sd of each of its pixels.
        parameters: For s1, s2, rho, noise_sd and the rest: mean, sd, q025, q975, rhat, ess, fixed.
        posterior: Each parameter's draws [chain, draw].
        converged: Whether every R-hat is at most 1.01 and every ESS at least 400.
        warnings: The messages by kind: not_converged, barely_identified, misfit, objects.
        blur: "gaussian", "motion", "defocus", "airy", or "psf" for a measured one.
        kernel: That blur as an image, centred on (rows // 2, columns // 2), with sum one.
        mask: [row, column]: True where a pixel was left out and filled in.
        unreliable: [row, column]: True where `std` is too small to be trusted, as at strong edges
            and on small bright things.
        findings: As in summary.json: comparison, scene, noise, masked, psf, unreliable_share.
    """

    mean: np.ndarray
    std: np.ndarray
    parameters: dict[str, dict[str, Any]]
    posterior: dict[str, np.ndarray]
    converged: bool
    warnings: dict[str, str]
    blur: str = field(kw_only=True)
    kernel: np.ndarray = field(kw_only=True)
    unreliable: np.ndarray = field(kw_only=True)
    findings: dict[str, Any] = field(kw_only=True)
    _codes: np.ndarray = field(kw_only=True)  # why each pixel is masked
    _draws: Callable[[int], Iterator[np.ndarray]] = field(kw_only=True)

    @property
    def mask(self) -> np.ndarray:
        return self._codes > 0

    def draws(self, count: int) -> Iterator[np.ndarray]:
        """`count` posterior draws of the sharp image, each made when it is asked for."""
        return self._draws(whole("count", count, 0, bits=32))

    def __repr__(self) -> str:
        blur = (f"{name}={self.parameters[name]['mean']:.3g}" for name in ("s1", "s2", "rho"))
        words = [str(self.mean.shape), self.blur, *blur, f"warnings={list(self.warnings)}"]
        return f"<Restoration {', '.join(words)}>"
