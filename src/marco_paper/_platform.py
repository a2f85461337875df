"""The workflow needs file locks and sockets as Unix has them."""

import sys


def require_unix() -> None:
    if sys.platform == "win32":
        sys.exit(
            "Error: on Windows the study needs WSL. Run `wsl --install`, and then install "
            "marco-mcmc inside it. The library and `marco deblur` do not need it."
        )
