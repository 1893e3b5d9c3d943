"""Each peer is the same filter composed from OpenCV calls, into arrays that exist already."""

import cv2
import numpy as np
import pytest

import gpufilt as gf
from bench.images import scene, within
from gpufilt.design.builtin import GRADIENTS
from gpufilt.operators.derivatives import masks

REFLECT = {"borderType": cv2.BORDER_REFLECT}


def empty(count):
    return [np.empty_like(scene()) for _ in range(count)]


def opencv_gradient(image, family, gy, gx):
    if family == "scharr":
        cv2.Scharr(image, -1, 0, 1, gy, 1 / 32, **REFLECT)
        cv2.Scharr(image, -1, 1, 0, gx, 1 / 32, **REFLECT)
    else:
        design = GRADIENTS[family, 2]
        cv2.sepFilter2D(image, -1, design.smoother, design.derivative, gy, **REFLECT)
        cv2.sepFilter2D(image, -1, design.derivative, design.smoother, gx, **REFLECT)


@pytest.mark.parametrize(("family", "at_least"), [("scharr", 3), ("optimal5", None)])
def test_gradient_magnitude(race, family, at_least):
    image, (ours, theirs, gy, gx) = scene(), empty(4)

    def opencv():
        opencv_gradient(image, family, gy, gx)
        return cv2.magnitude(gx, gy, theirs)

    race(
        lambda: gf.gradient_magnitude(image, family=family, out=ours),
        {"OpenCV": opencv},
        within(1e-3),
        at_least=at_least,
        rounds=21,
    )


@pytest.mark.parametrize("family", ["optimal5", "scharr"])
def test_structure_tensor(race, family):
    image, ours, theirs, (gy, gx, product) = scene(), empty(3), empty(3), empty(3)

    def opencv():
        opencv_gradient(image, family, gy, gx)
        for one, other, result in zip((gy, gy, gx), (gy, gx, gx), theirs, strict=True):
            cv2.GaussianBlur(cv2.multiply(one, other, product), (13, 13), 2, result, **REFLECT)
        return theirs

    def check(*tensors):  # OpenCV reflects the products, which is wrong for yx at the border
        for parts in zip(*tensors, strict=True):
            within(0.01)(*(part[6:-6, 6:-6] for part in parts))

    race(
        lambda: gf.structure_tensor(image, 2, family=family, out=ours),
        {"OpenCV": opencv},
        check,
        at_least=5,
    )


@pytest.mark.parametrize("sigma", [None, 1.5])
def test_steering_at_an_angle_per_pixel(race, sigma):
    image, (ours, theirs, cosine, sine, *terms) = scene(), empty(7)
    angles = np.ascontiguousarray(image.T) / 40
    basis = masks.steering(2, sigma, "optimal5")

    def opencv():
        for mask, term in zip(basis, terms, strict=True):
            cv2.sepFilter2D(image, -1, *mask.taps[::-1], term, **REFLECT)
        yy, twice_yx, xx = terms
        cv2.polarToCart(None, angles, cosine, sine)
        cv2.multiply(cv2.multiply(xx, cosine, xx), cosine, theirs)
        cv2.accumulateProduct(cv2.multiply(twice_yx, cosine, twice_yx), sine, theirs)
        return cv2.accumulateProduct(cv2.multiply(yy, sine, yy), sine, theirs)

    race(
        lambda: gf.directional_derivative(image, angles, order=2, sigma=sigma, out=ours),
        {"OpenCV": opencv},
        within(1e-3),
        at_least=3,
    )


def with_gaps(image):
    return np.where(np.arange(len(image))[:, None] % 64 < 6, np.nan, image)


@pytest.mark.parametrize(
    "arrange",
    [np.copy, with_gaps, lambda image: image.reshape(-1, 32, 32)],
    ids=["whole", "gaps", "chips"],
)
@pytest.mark.parametrize(
    ("name", "keywords", "gaussians"),
    [
        ("structure_tensor", {"rho": 200}, 3),
        ("coherence_diffusion", {"time": 1, "rho": 200, "contrast": 1}, 3),
        ("ridges", {"sigmas": 200}, 3),
        ("gabor", {"frequency": 0.0025, "sigma": 200, "angle": 0.5}, 4),
    ],
    ids=["tensor", "diffusion", "ridges", "gabor"],
)
def test_a_wide_mask_costs_what_its_gaussians_do(race, name, keywords, gaussians, arrange):
    image = arrange(scene(256))

    def keep_the_holes(ours, blurred):
        for result in (*(ours if isinstance(ours, tuple) else [ours]), *blurred):
            assert np.array_equal(np.isnan(result), np.isnan(image))

    race(
        lambda: getattr(gf, name)(image, **keywords),
        {"its Gaussians": lambda: [gf.gaussian(image, 200) for _ in range(gaussians)]},
        keep_the_holes,
        at_least=0.5,
        rounds=5,
    )
