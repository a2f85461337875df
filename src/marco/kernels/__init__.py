"""How a flat vector moves and how its moves are tuned. Private."""

from importlib import import_module
from typing import Any

from marco.kernels._target import Settings, Target, Tuned

ON_VALUES = ("auto", "independence", "rwm", "delayed")  # they begin with `Target.values`
KERNELS = {
    "auto": "_auto",
    "independence": "independence._kernel",
    "nuts": "_nuts",
    "mala": "_mala",
    "rwm": "_rwm",
    "delayed": "_delayed",
}


def warm_up(kernel: str, target: Target, settings: Settings, **options: Any) -> Tuned:
    # Imported only now: importing BlackJAX starts JAX's backend, and users may yet configure that.
    with target.runtime.phase("compile"):
        module = import_module(f"marco.kernels.{KERNELS[kernel]}")
    return module.warm_up(target, settings, **options)
