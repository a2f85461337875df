"""The photographs, blurs and noise levels on which `marco.deblur` is judged.

The list was fixed before the model was tuned, and the tuning used other pictures. Every photograph
ships inside scikit-image's wheel.
"""

from typing import NamedTuple


class Case(NamedTuple):
    photograph: str
    colour: bool
    size: int  # the largest side of the central crop
    s1: float
    s2: float
    rho: float
    noise_sd: float  # before rounding to 8 bits


CASES = (
    Case("camera", False, 464, 1.2, 2.4, 0.35, 0.01),
    Case("astronaut", True, 464, 2.0, 1.5, -0.4, 0.01),
    Case("coffee", True, 512, 3.0, 2.0, 0.5, 0.005),
    Case("chelsea", False, 400, 2.5, 3.5, -0.2, 0.0),
    Case("coins", False, 336, 1.8, 1.8, 0.0, 0.02),
    Case("rocket", False, 512, 2.2, 1.4, -0.3, 0.005),
    Case("camera", False, 256, 4.0, 3.0, -0.3, 0.003),
    Case("astronaut", False, 320, 1.1, 1.5, 0.2, 0.03),
    Case("coffee", False, 200, 1.5, 2.5, -0.5, 0.01),
    Case("chelsea", True, 256, 2.0, 2.0, 0.4, 0.01),
    Case("coins", False, 200, 1.0, 2.0, 0.3, 0.0),
    Case("rocket", True, 320, 3.0, 4.0, 0.1, 0.02),
)
