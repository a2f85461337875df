"""From a sinogram to pictures of the posterior's mean and sd. The phantom needs scikit-image.

python tomography.py [SIDE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import marco

side = int(sys.argv[1]) if len(sys.argv) > 1 else 64
angles, rays = 30, 2 * int(0.71 * side + 1)

# A parallel-beam projector: at each angle, a pixel is shared between the two nearest rays.
down, across = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
views = []
for angle in np.pi * np.arange(angles) / angles:
    places = np.cos(angle) * across + np.sin(angle) * down + (rays - 1) / 2
    views.append(sparse.csr_array((1 - abs(np.arange(rays)[:, None] - places)).clip(0)))
projector = sparse.vstack(views)

truth = resize(shepp_logan_phantom(), (side, side), anti_aliasing=True)
sinogram = (projector @ truth.ravel()).reshape(angles, rays)
noise_sd = 0.02 * np.sqrt(np.mean(sinogram**2))
sinogram += noise_sd * np.random.default_rng(0).standard_normal(sinogram.shape)
sinogram[:, rays // 3] = np.nan  # a dead detector

model = marco.from_operator(projector, sinogram, shape=(side, side))
print(model)
posterior = marco.sample(model, seed=0).posterior
found = posterior["noise_precision"].values ** -0.5
print(f"The noise's sd is {found.mean():.3f} ± {found.std():.3f}, and was {noise_sd:.3f}.")

x = posterior["x"].values
mean, sd = x.mean(axis=(0, 1)), x.std(axis=(0, 1))
figure, panels = plt.subplots(1, 4, figsize=(13, 3), layout="constrained")
pictures = {"sinogram": sinogram, "truth": truth, "posterior mean": mean, "posterior sd": sd}
for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
    limits = {"vmin": 0, "vmax": 1} if picture is truth or picture is mean else {}
    aspect = rays / angles if picture is sinogram else 1
    figure.colorbar(panel.imshow(picture, "gray", aspect=aspect, **limits))
    panel.set(title=title, xticks=[], yticks=[])
panels[0].set(xlabel="ray", ylabel="angle")
figure.savefig("tomography.png", dpi=150)
