"""Images whose motion is known."""

import cv2
import numpy as np
from scipy import ndimage


def texture(shape, seed=0):
    """Periodic, with detail at every scale, from about 0 to 255."""
    rng = np.random.default_rng(seed)
    layers = (
        s * ndimage.gaussian_filter(rng.normal(size=shape), s, mode="wrap") for s in (1, 3, 9)
    )
    return 128 + 60 * sum(layers)


def moved(image, dy, dx):
    """By a Fourier shift, which is exact for a periodic image."""
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), (dy, dx))).real


def pair(shape, dy, dx):
    """Two float32 views of a larger scene, so that content enters and leaves at the edges."""
    scene = texture((shape[0] + 80, shape[1] + 80))
    return tuple(np.float32(image[40:-40, 40:-40]) for image in (scene, moved(scene, dy, dx)))


def endpoint_error(flow, dy, dx):
    return np.hypot(flow[0] - dy, flow[1] - dx)


def middlebury(data, name):
    """Two grey frames, and the true dy and dx with NaN where they are unknown."""
    folder = data / "flow" / name
    frames = (cv2.imread(str(folder / f"frame{n}.png"), cv2.IMREAD_GRAYSCALE) for n in (10, 11))
    width, height = np.fromfile(folder / "flow10.flo", "<i4", 2, offset=4)
    truth = np.fromfile(folder / "flow10.flo", "<f4", offset=12).reshape(height, width, 2)
    truth[np.abs(truth) > 1e9] = np.nan
    return *frames, truth[..., 1], truth[..., 0]


def tensor_flow_by_scipy(frames, derivative, smoother, mode="reflect"):
    """dy, dx, confidence and case, with the default thresholds."""

    def filtered(values, masks):
        for axis, taps in enumerate(masks):
            values = ndimage.correlate1d(values, taps, axis, mode=mode)
        return values

    g = [filtered(frames, [derivative if a == b else smoother for a in range(3)]) for b in range(3)]
    tensor = np.empty((*frames.shape, 3, 3), frames.dtype)
    for p, q in zip(*np.triu_indices(3), strict=True):
        window = [np.array([1, 4, 6, 4, 1]) / 16] * 3
        tensor[..., p, q] = tensor[..., q, p] = filtered(g[p] * g[q], window)
    values, vectors = np.linalg.eigh(tensor)
    third, second, first = np.moveaxis(values.clip(0), -1, 0)
    e3, e1 = np.moveaxis(vectors[..., 0], -1, 0), np.moveaxis(vectors[..., 2], -1, 0)
    case = np.select([second <= 0.01 * first, third <= 0.25 * second], [1, 2])
    cases = [case == 1, case == 2]
    with np.errstate(all="ignore"):
        normal, full = -e1[0] * e1[1:] / (e1[1] ** 2 + e1[2] ** 2), e3[1:] / e3[0]
        clarity = (first - second) / (first + second), (second - third) / (second + third)
    flow = np.select(cases, [normal, full], np.nan)

    noise = 2e-5 * (tensor[..., 1, 1] + tensor[..., 2, 2])
    mean = np.stack([filtered(it, window) for it in g], axis=-1)
    covariance = (tensor - mean[..., None] * mean[..., None, :])[..., 1:, :]
    residual = covariance @ np.stack([np.ones_like(noise), *flow], axis=-1)[..., None]
    spatial = covariance[..., 1:] + noise[..., None, None] * np.eye(2)
    distances = np.linalg.norm(np.linalg.solve(spatial, residual)[..., 0], axis=-1)
    confidence = np.select(cases, clarity) ** 2 / (1 + 2 * distances**2)
    confidence *= np.where(case == 1, 1 - (third - noise).clip(0) / (second + noise), 1)
    confidence *= np.interp(np.hypot(*flow), [2, 4], [1, 0])
    return *flow, np.nan_to_num(confidence), case
