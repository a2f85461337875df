"""The paper's deblurring problem, for any photograph and size."""

import numpy as np
from skimage import color, data, transform, util

import marco


def observed(photograph: str = "camera", size: int = 128) -> np.ndarray:
    image = util.img_as_float(getattr(data, photograph)())
    image = color.rgb2gray(image) if image.ndim == 3 else image
    side = min(image.shape)
    sharp = transform.resize_local_mean(image[:side, :side], (size, size))
    noise = 0.01 * np.random.default_rng(0).standard_normal(sharp.shape)
    return marco.models.blur(sharp, 1.2, 2.4, 0.35) + noise
