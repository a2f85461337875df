"""What becomes of x: the three samplers for p(x, y). Private."""

from collections.abc import Callable

from marco.methods._job import Job, Sampler
from marco.methods._joint import JointSampler
from marco.methods._marginal import MarginalSampler

METHODS: dict[str, Callable[[Job], Sampler]] = {
    "marco": MarginalSampler,
    "oneblock": MarginalSampler,
    "joint": JointSampler,
}
