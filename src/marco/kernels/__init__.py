"""How a flat vector moves and how its moves are tuned. Private."""

from marco.kernels import _mala, _nuts, _rwm

KERNELS = {
    "auto": _nuts.warm_up,
    "nuts": _nuts.warm_up,
    "mala": _mala.warm_up,
    "rwm": _rwm.warm_up,
}
