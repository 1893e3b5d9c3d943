"""Convolutions with separable masks."""

from bench.cases.case import Case, Formulation, step


def _gaussian(sigma: int, dtypes: tuple[str, ...]) -> Case:
    size = (8 * sigma + 1,) * 2
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.GaussianBlur(a, size, sigma, out),
        "scipy": lambda it, a, out: it.ndimage.gaussian_filter(a, sigma, output=out),
        "skimage": lambda it, a, out: it.filters.gaussian(a, sigma=sigma, preserve_range=True),
        "diplib": lambda it, a, out: it.dip.Gauss(a, [sigma], [0], "FIR", truncation=4),
    }
    return Case(
        "Linear",
        f"gaussian, sigma {sigma}",
        step("gaussian", sigma),
        peers,
        dtypes,
        reach=4 * sigma,
    )


CASES = (
    _gaussian(2, ("float32", "uint16", "uint8", "float64")),
    _gaussian(16, ("float32",)),
)
