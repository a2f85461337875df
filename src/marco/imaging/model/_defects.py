"""Pixels that did not come through the blur. A few sharp ones can hide it from the fit."""

import numpy as np
from scipy import ndimage

# Why a pixel is unobserved. Its code is its place here, from 1.
REASONS = ("missing", "given", "frame", "overlay", "hot", "clipped")

_MOST_MASKED = 0.5  # past this share, what was found is the scene itself
_MOST_HOT = 0.02
_MOST_COLOURS = 8  # of overlays
_STEP_SDS, _SPIKE_SDS = 10, 6  # in noise sds: the least that counts
_EIGHT = np.ones((3, 3), bool)


def code(reason: str) -> int:
    return 1 + REASONS.index(reason)


def fill_nearest(colour: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Each hidden pixel takes its nearest neighbour's value, so that its own is never used."""
    if not hidden.any():
        return colour
    nearest = ndimage.distance_transform_edt(hidden, return_distances=False, return_indices=True)
    return colour[tuple(nearest)]


def find_defects(colour: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The codes `known` [row, column], with those of frames, overlays, hot and clipped pixels."""
    codes = known.copy()
    colour = fill_nearest(colour, known > 0)
    # With these weights, two pixels are equal only if all their channels are.
    grey = colour @ np.sqrt([0.11, 0.13, 0.07])[: colour.shape[2]]

    def add(reason: str, found: np.ndarray) -> None:
        found = found & (codes == 0)
        if found.sum() <= _MOST_MASKED * np.count_nonzero(codes == 0):
            codes[found] = code(reason)

    add("frame", _frame(grey, _noise(grey, codes == 0)))
    add("overlay", _overlays(grey, codes == 0))
    for channel in np.moveaxis(fill_nearest(colour, codes > 0), -1, 0):
        add("hot", _hot(channel, _noise(channel, codes == 0)))
    if not _is_drawn(grey, (codes == 0) & ~(clipped := find_clipped(colour, codes == 0))):
        add("clipped", clipped)
    return codes


def find_clipped(colour: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Patches of pixels that are piled up at a channel's highest value."""
    clipped = np.zeros_like(seen)
    for channel in np.moveaxis(colour, -1, 0):
        at_top = seen & (channel == channel.max(where=seen, initial=-np.inf))
        below = seen & ~at_top
        just_below = below & (channel == channel.max(where=below, initial=-np.inf))
        if below.any() and at_top.sum() > 3 * just_below.sum():
            patches = ndimage.label(at_top, _EIGHT)[0]
            clipped |= at_top & (np.bincount(patches.ravel()) >= 3)[patches]
    return clipped


def _is_drawn(grey: np.ndarray, where: np.ndarray) -> bool:
    """Whether there are flat areas without noise. A flat top is then nothing special."""
    flat = ndimage.maximum_filter(grey, 5) == ndimage.minimum_filter(grey, 5)
    return bool(np.count_nonzero(flat & where) > 0.3 * np.count_nonzero(where))


def _noise(field: np.ndarray, seen: np.ndarray) -> float:
    """A noise sd that outliers do not move, and never under half the step between levels."""
    stride = 1 + field.size // 2**20
    detail = np.diff(np.diff(field, 2, axis=0)[::stride], 2, axis=1)[seen[1:-1:stride, 1:-1]]
    levels = np.unique(field[::stride])
    step = np.median(np.diff(levels)[:16]) if len(levels) > 1 else 0.0
    typical = np.median(abs(detail)) / (0.6745 * 6) if detail.size else 0.0
    return float(max(typical, step / 2, 1e-4 * np.ptp(levels)))


def _frame(grey: np.ndarray, noise: float) -> np.ndarray:
    """Even bands along the borders that end in a step."""
    found = np.zeros(grey.shape, bool)
    for turn in range(4):
        side = np.rot90(grey, turn)
        band, level = side[: len(side) // 3], np.median(side[0])
        away = np.sqrt(np.mean((band - level) ** 2, axis=1))
        steps = np.sqrt(np.mean(np.diff(band, axis=0) ** 2, axis=1))
        # The next line may be a blend of the frame and the picture.
        depth = int(np.argmax(away > max(4 * away[0], 3 * noise)))
        if 0 < depth < len(steps) - 2:
            jump, calm = steps[depth - 1 : depth + 1].max(), steps[depth + 1 : depth + 3].mean()
            # An overlay near the border makes a step too, but not along most of it.
            all_along = np.median(abs(band[depth + 1] - band[depth - 1])) > 3 * max(away[0], noise)
            if all_along and jump > 3 * calm and jump > 0.45 * away[depth + 2]:
                np.rot90(found, turn)[: depth + (steps[depth] > 1.5 * calm)] = True
    return found


def _overlays(grey: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Patches of exactly one value whose outlines are steps, with their smoothed rims."""
    noise = _noise(grey, seen)
    edges, steps = np.zeros((2, *grey.shape), np.uint8)
    for turn in range(4):
        field, usable = np.rot90(grey, turn), np.rot90(seen, turn)
        rise = abs(np.diff(field, axis=0))
        edge = (rise[:-2] > 0) & usable[:-3] & usable[1:-2] & usable[2:-1] & usable[3:]
        at_once = (rise[:-2] > _STEP_SDS * noise) & (rise[:-2] > 4 * rise[1:-1])
        jump = abs(field[2:-1] - field[:-3])
        blended = (jump > 2 * _STEP_SDS * noise) & (jump > 10 * rise[2:])
        np.rot90(edges, turn)[:-3] += edge
        np.rot90(steps, turn)[:-3] += edge & (at_once | blended)
    level = (ndimage.maximum_filter(grey, 2) == ndimage.minimum_filter(grey, 2)) | _in_runs(grey)
    values, counts = np.unique(grey[level & (steps > 0)], return_counts=True)
    found = np.zeros(grey.shape, bool)
    for index in np.argsort(-counts)[:_MOST_COLOURS]:
        if counts[index] < 8:
            break
        patches = ndimage.label(seen & (grey == values[index]), _EIGHT)[0]
        outline, sharp = (np.bincount(patches.ravel(), x.ravel()) for x in (edges, steps))
        foreign = (sharp > 0.6 * outline) & (np.arange(len(sharp)) > 0)
        if sharp[foreign].max(initial=0) >= 16:
            found |= (foreign & (np.bincount(patches.ravel()) > 1))[patches]
    if not found.any():
        return found
    # Thin lettering beside an overlay may never reach its value.
    near = ndimage.maximum_filter(found, 41)
    found |= near & (steps >= 2) & (abs(grey - ndimage.uniform_filter(grey, 3)) > _STEP_SDS * noise)
    return ndimage.binary_dilation(found, _EIGHT)


def _in_runs(grey: np.ndarray) -> np.ndarray:
    """Pixels amid five equal ones in a row or a column."""
    along = (
        ndimage.maximum_filter1d(grey, 5, axis) == ndimage.minimum_filter1d(grey, 5, axis)
        for axis in (0, 1)
    )
    return np.logical_or(*along)


def _hot(channel: np.ndarray, noise: float) -> np.ndarray:
    """Pixels, alone or up to four together, that stand far off a smooth surface round them."""
    down, across = np.indices((5, 5)).reshape(2, -1) - 2
    surface = np.stack([down**a * across**b for a in range(4) for b in range(4 - a)], axis=1)
    others = (down != 0) | (across != 0)
    stencil = 1.0 * ~others
    stencil[others] = -np.linalg.pinv(surface[others])[0]
    excess = abs(ndimage.correlate(channel, stencil.reshape(5, 5), mode="mirror"))
    rows, columns = np.nonzero(excess > _SPIKE_SDS * noise)
    strongest = np.argsort(-excess[rows, columns])[: min(channel.size // 8, 2**18)]
    rows, columns = rows[strongest, None], columns[strongest, None]
    around = np.pad(channel, 2, "reflect")[rows + 2 + down, columns + 2 + across]
    around -= np.median(around, axis=1, keepdims=True)
    used, hot = np.tile(1.0 * others, (len(around), 1)), np.zeros(len(around), bool)
    products = (surface[:, :, None] * surface[:, None, :]).reshape(25, -1)
    # Each pass sets the worst neighbour aside, and asks for a clearer spike.
    # At a border the neighbours are mirrored, and so count twice: there, none is set aside.
    inner = (np.minimum(rows, columns) > 1) & (rows < len(channel) - 2)
    inner = (inner & (columns < channel.shape[1] - 2))[:, 0]
    for needed in (8, 11, 13, 15):
        normal = (used @ products).reshape(-1, 10, 10)
        fitted = np.linalg.solve(normal, ((used * around) @ surface)[..., None])[..., 0]
        residual = around - fitted @ surface.T
        spread = np.sqrt(np.sum(used * residual**2, axis=1) / (used.sum(axis=1) - 10))
        hot |= (abs(residual[:, 12]) > needed * np.maximum(spread, noise)) & (inner | (needed == 8))
        used[np.arange(len(used)), np.argmax(used * abs(residual), axis=1)] = 0
    found = np.zeros(channel.shape, bool)
    found[rows[hot], columns[hot]] = hot.sum() <= _MOST_HOT * channel.size
    if not found.any():
        return found
    # In a picture that is sharp anyway, a glint is part of the scene.
    usual = np.quantile(excess[~ndimage.maximum_filter(found, 5)], 0.99)
    return found & (excess > 3 * usual)
