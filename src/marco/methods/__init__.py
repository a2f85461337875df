"""What becomes of x: the three samplers for p(x, y). Private."""

from marco.methods import _joint, _marco, _oneblock

METHODS = {"marco": _marco.run, "oneblock": _oneblock.run, "joint": _joint.run}
