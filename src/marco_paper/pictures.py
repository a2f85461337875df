"""The sharp image of the deblurring experiment."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from PIL import Image, ImageOps

from marco_paper.errors import StudyError

if TYPE_CHECKING:
    import numpy as np

# These ship inside scikit-image, so no run needs the network.
_BUNDLED = ("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "moon")
_LUMINANCE = (0.2125, 0.7154, 0.0721)  # ITU-R BT.709


def _is_bundled(image: str) -> bool:
    return image in _BUNDLED or (image.lower() in _BUNDLED and not Path(image).is_file())


def picture_path(image: str) -> Path:
    """The file behind `image`, which is one of scikit-image's names or a path."""
    skimage = find_spec("skimage")
    if _is_bundled(image) and skimage and skimage.origin:
        return Path(skimage.origin).parent / "data" / f"{image.lower()}.png"
    return Path(image).expanduser()


def own_picture(image: str) -> list[Path]:
    """The user's file, if `image` is one: an input whose change must rerun the experiment."""
    return [] if _is_bundled(image) else [picture_path(image)]


def check_picture(image: str, size: int) -> None:
    try:
        with Image.open(picture_path(image)) as picture:
            width, height = picture.size
    except FileNotFoundError as error:
        raise StudyError(
            f"{image!r} is neither a file nor one of {', '.join(_BUNDLED)}. A relative path starts "
            f"in {Path.cwd()}."
        ) from error
    except (OSError, Image.DecompressionBombError) as error:
        raise StudyError(f"{image!r} cannot be read as an image ({error}).") from error
    if min(width, height) < size:
        raise StudyError(f"{image!r} is {width} × {height}, smaller than `size`, {size}.")


def read_picture(image: str, size: int) -> "np.ndarray":
    """The picture's central square in grey levels from 0 to 1, block-averaged to `size`."""
    import numpy as np

    try:
        with Image.open(picture_path(image)) as opened:
            picture = ImageOps.exif_transpose(opened)
            if picture.mode == "F":
                grey = np.asarray(picture, float)
            elif picture.mode.startswith("I"):
                grey = np.asarray(picture, float) / 65535
            else:
                grey = np.asarray(picture.convert("RGB")) @ _LUMINANCE / 255
    except OSError as error:
        raise StudyError(f"{image} cannot be read as an image ({error}).") from error
    if not (np.all(grey > -1e-9) and np.all(grey < 1 + 1e-9)):
        raise StudyError(f"{image} has pixels outside [0, 1]. Rescale it, or save it in 16 bits.")
    block = min(grey.shape) // size
    top, left = ((side - block * size) // 2 for side in grey.shape)
    square = grey[top : top + block * size, left : left + block * size]
    return square.reshape(size, block, size, block).mean(axis=(1, 3))
