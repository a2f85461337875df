"""Standardise an image, and turn its channels into uncorrelated components."""

from typing import NamedTuple

import numpy as np

_LAG = 4  # differences over a few pixels weigh detail above both noise and broad shading


class ColourBasis(NamedTuple):
    """channels = offset + scale * (components @ mixing)."""

    offset: np.ndarray  # [channel]
    scale: float
    mixing: np.ndarray  # [component, channel]

    def to_channels(self, components: np.ndarray) -> np.ndarray:
        """[component, row, column] -> [row, column, channel], in the image's units."""
        channels = np.tensordot(components, self.scale * self.mixing, (0, 0))
        channels += self.offset
        return channels


def decorrelate(colour: np.ndarray) -> tuple[np.ndarray, ColourBasis]:
    """Components [component, row, column], the strongest first, and the way back.

    The rotation is orthogonal, so noise that is white across channels stays white. Empty components
    are dropped: a grey picture stored as RGB gives the one component that the grey file gives.
    """
    offset = colour.mean(axis=(0, 1))
    centred = colour - offset
    scale = float(np.sqrt(np.vdot(centred, centred) / centred.size))
    centred /= scale

    def scatter(differences: np.ndarray) -> np.ndarray:
        flat = differences.reshape(-1, colour.shape[2])
        return flat.T @ flat

    variation = scatter(centred[_LAG:] - centred[:-_LAG])
    variation += scatter(centred[:, _LAG:] - centred[:, :-_LAG])
    variation += 1e-3 * scatter(centred)  # a pattern of period _LAG has no differences
    strengths, axes = np.linalg.eigh(variation)
    axes = axes.T[strengths > 1e-12 * strengths.max()][::-1]
    axes = axes * np.sign(axes @ np.array([1.0, 0.7, 0.4])[: axes.shape[1]] + 1e-9)[:, None]
    share = np.linalg.norm(axes, axis=0).max()  # 1, unless channels repeat each other
    return np.tensordot(axes * share, centred, (1, 2)), ColourBasis(offset, scale, axes / share)
