"""How a flat vector moves and how its moves are tuned. Private."""

from marco.kernels import _auto, _independence, _mala, _nuts, _rwm

KERNELS = {
    "auto": _auto.warm_up,
    "independence": _independence.warm_up,
    "nuts": _nuts.warm_up,
    "mala": _mala.warm_up,
    "rwm": _rwm.warm_up,
}
