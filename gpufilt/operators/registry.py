"""The registry of operators, which feeds pipelines, the command line, the docs and the tests."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..core import checks
from ..core.docstrings import with_sections
from ..core.image import Border
from ..core.imports import import_serially
from ..core.optional import is_labelled
from ..engine.call import call, warn_if_picture
from ..engine.labelled.arguments import as_mask
from ..engine.operation import Operation
from ..engine.options import CallOptions
from ..engine.step import DEFAULT_AXES, Step, parse_axes
from .step_cache import StepCache

STEP_KEYWORDS: dict[str, Any] = {"axes": DEFAULT_AXES, "mode": "reflect", "cval": 0}
"""Every operator takes these keywords, and each step of a pipeline has its own."""
CALL_KEYWORDS: dict[str, Any] = dict.fromkeys(("nodata", "dtype", "out_nodata", "out", "backend"))
"""Every operator takes these keywords, and a pipeline takes them once for all its steps."""

FAMILIES = (
    "linear",
    "derivatives",
    "diffusion",
    "motion",
    "geometry",
    "spectral",
    "restoration",
    "denoising",
    "morphology",
    "segmentation",
    "pointwise",
)
"""The packages of the families, in the order of presentation."""

_IMAGE_DOC = "A NumPy, masked, CuPy, xarray or Dask array, one on disk, or any other with DLPack."
_RESULT_DOC = (
    "array\n    The filtered image, with the shape of the input and in its kind of container."
)

COMMON_DOC = """\
axes : int or str, or a tuple of them
    The axes to filter, y before x. The others are bands or a batch. An xarray image takes
    names, and by default the dimensions that it marks as y and x.
mode : {"reflect", "mirror", "nearest", "wrap", "constant"}
    How the image continues beyond its edges, as in `scipy.ndimage`.
cval : float
    The value beyond a constant border. NaN makes the outside missing.
nodata : number, optional
    Input pixels with this value are missing, as NaN, infinite and masked ones are.
dtype : dtype, optional
    The result's type: by default float32, or float64 for float64 and for integers of 32
    bits or more. Integers are rounded to nearest and saturated. Masks and rank filters
    take bool.
out_nodata : number, optional
    The value of missing results: by default NaN, or `nodata` in integers. If `nodata` is
    one of the result's classes, it is the type's largest value.
out : array, optional
    Where to put the result. It may be the input.
backend : {"cuda", "cpu", "numpy"}, optional
    By default, the one in force or else the best available."""


class Example:
    """Arguments with which `gpufilt doctor` and the contract test try an operator.

    They try it on images of shape (bands, y, x). An argument that is an image is given as a
    function of that shape. `outliers` is the share of pixels at which a result that is not
    continuous may come out differently by rounding, and `tolerance` the error allowed elsewhere.
    """

    def __init__(self, *, tolerance: float = 1e-5, outliers: float = 0, **keywords: Any) -> None:
        self.tolerance, self.outliers, self._keywords = tolerance, outliers, keywords

    def keywords(self, entry: "Operator", shape: tuple[int, ...]) -> dict[str, Any]:
        return {
            name: value(shape) if name in entry.images and callable(value) else value
            for name, value in self._keywords.items()
        }


class Operator(NamedTuple):
    """An entry of the registry."""

    name: str
    family: str
    plan: Callable[..., Operation]
    """It takes the number of filtered axes, then the operator's own arguments."""
    function: Callable[..., Any]
    examples: tuple[Example, ...]
    masks: tuple[str, ...]
    """The arguments that the command line can read from a file of weights or a saved design."""
    images: tuple[str, ...]
    """The arguments that are images, which the command line can stream from a raster."""
    words: tuple[str, ...]
    """The strings that one of `images` may be instead, and which therefore name no raster."""
    subject: str
    """The name of the first parameter."""

    @property
    def summary(self) -> str:
        return (self.plan.__doc__ or "").partition("\n")[0]

    @property
    def own_signature(self) -> inspect.Signature:
        """The operator's own parameters, without the image and the common keywords."""
        parameters = list(inspect.signature(self.plan).parameters.values())[1:]
        return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])

    def step(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> Step:
        """Check the operator's arguments, and plan a step with them."""
        own = dict(keywords)
        axes, dims = parse_axes(own.pop("axes")) if "axes" in own else (DEFAULT_AXES, ())
        mode = own.pop("mode", STEP_KEYWORDS["mode"])
        cval = checks.number(own.pop("cval", STEP_KEYWORDS["cval"]), "cval", finite=False)
        if self.masks and any(map(is_labelled, (*args, *own.values()))):
            given, args = self.own_signature.bind(*args, **own).arguments, ()
            own = {n: as_mask(it, dims) if n in self.masks else it for n, it in given.items()}
        operation = self.plan(len(axes), *args, **own)
        mode = checks.choice(mode, "mode", operation.modes)
        border = Border(mode, cval if math.isfinite(cval) else math.nan)
        return Step(operation, axes, border, operation.aux_inputs, dims=dims)


class _Registry(Mapping[str, Operator]):
    """The operators by name, in the order of presentation. Families are imported as needed."""

    def __init__(self) -> None:
        self._entries: dict[str, Operator] = {}

    def add(self, entry: Operator) -> None:
        self._entries[entry.name] = entry

    def __getitem__(self, name: str) -> Operator:
        if name not in self._entries:
            _import_family_of(name)
        if name not in self._entries:
            _import_families()
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        _import_families()
        entries = sorted(self._entries.values(), key=lambda entry: FAMILIES.index(entry.family))
        return (entry.name for entry in entries)

    def __len__(self) -> int:
        _import_families()
        return len(self._entries)


def _import_families() -> None:
    for family in FAMILIES:
        import_serially(f"{__package__}.{family}")


def _import_family_of(name: str) -> None:
    """Import only the family that `gpufilt` lists a name in, so that a short run starts soon."""
    getattr(import_serially("gpufilt"), name, None)


OPERATORS = _Registry()


def operator(
    *examples: Example,
    masks: tuple[str, ...] = (),
    images: tuple[str, ...] = (),
    words: tuple[str, ...] = (),
    subject: str = "image",
) -> Callable[[Callable[..., Operation]], Callable[..., Any]]:
    """Make a public operator from a function that plans it, and register it.

    The public function takes an image where the plan takes `ndim`, and the common keywords too.
    """

    assert examples, "an operator needs an example"

    def register(plan: Callable[..., Operation]) -> Callable[..., Any]:
        @functools.wraps(plan)
        def function(
            *args: Any,
            nodata: Any = None,
            dtype: Any = None,
            out_nodata: Any = None,
            out: Any = None,
            backend: str | None = None,
            **keywords: Any,
        ) -> Any:
            if not args and subject not in keywords:
                raise TypeError(f"{entry.name}() is missing its first argument, {subject!r}")
            image = args[0] if args else keywords.pop(subject)
            step = steps.step(args[1:], keywords)
            if "axes" not in keywords:
                warn_if_picture(image)
            return call((step,), image, CallOptions(nodata, dtype, out_nodata, backend), out)

        entry = Operator(
            plan.__name__, _family_of(plan), plan, function, examples, masks, images, words, subject
        )
        steps = StepCache(
            lambda *given: entry.step(*given), tuple(entry.own_signature.parameters), images
        )
        function.__signature__ = _public_signature(entry)  # type: ignore[attr-defined]
        function.__doc__ = public_doc(plan.__doc__ or "", subject)
        OPERATORS.add(entry)
        return function

    return register


def _family_of(plan: Callable[..., Operation]) -> str:
    """Return the name of the package under `operators` that defines the function."""
    return plan.__module__.split(".")[2]


def by_family() -> dict[str, list[Operator]]:
    """Return the operators under the names of their families, in the order of presentation."""
    return {
        family: [entry for entry in OPERATORS.values() if entry.family == family]
        for family in FAMILIES
    }


def _public_signature(entry: Operator) -> inspect.Signature:
    image = inspect.Parameter(entry.subject, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    common = (
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in (STEP_KEYWORDS | CALL_KEYWORDS).items()
    )
    return inspect.Signature([image, *entry.own_signature.parameters.values(), *common])


def public_doc(doc: str, subject: str, has_common_keywords: bool = True) -> str:
    """Complete a plan's docstring with the image, the result and the common keywords."""
    image = f"{subject} : array\n    {_IMAGE_DOC}"
    return with_sections(
        doc,
        prepended={} if re.search(rf"^ *{subject}\b.* : ", doc, re.M) else {"Parameters": image},
        defaults={"Returns": _RESULT_DOC}
        | ({"Other Parameters": COMMON_DOC} if has_common_keywords else {}),
    )


def find_operator(wanted: Any) -> Operator:
    """Return the entry of an operator, which is given as its function or by its name."""
    if not isinstance(wanted, str):
        name = getattr(wanted, "__name__", wanted)
        if isinstance(name, str) and name in OPERATORS and OPERATORS[name].function is wanted:
            return OPERATORS[name]
        raise TypeError(f"{name!r} is not a gpufilt operator that can be a step, as gf.gaussian is")
    _import_family_of(wanted)  # another thread may be half way through this one's family
    if wanted not in OPERATORS:
        advice = checks.did_you_mean(wanted, OPERATORS) or "; `gpufilt filters` lists them"
        raise ValueError(f"there is no filter {wanted!r}{advice}")
    return OPERATORS[wanted]
