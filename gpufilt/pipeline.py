"""Chains of operators."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

from .core import checks
from .engine.call import call, warn_if_picture
from .engine.options import CallOptions
from .engine.step import Steps
from .operators.registry import CALL_KEYWORDS, STEP_KEYWORDS, find_operator


class Call(NamedTuple):
    """A step as it was written."""

    name: str
    arguments: dict[str, Any]

    def resolved(self) -> dict[str, Any]:
        """The arguments, with every default filled in."""
        if self.name == "select":
            return self.arguments
        parameters = find_operator(self.name).own_signature.parameters.values()
        return {p.name: p.default for p in parameters} | STEP_KEYWORDS | self.arguments


def select(results: Any, name: str) -> Any:
    """One of an operator's several results. As a step, it lets a pipeline go on with that one.

    Parameters
    ----------
    results : named tuple
        What the operator returned.
    name : str
        The result's name, such as "x" or "angle".
    """
    return getattr(results, checks.choice(name, "name", results._fields))


class Pipeline:
    """Operators that run one after another, with the data staying on the device between them.

    A pipeline never changes: `then` returns a longer one. Between steps, values are floats with
    NaN for missing pixels, so the result is rounded only once.

    Examples
    --------
    >>> view = gf.Pipeline().then(gf.gaussian, sigma=2).then(gf.stretch)
    >>> view(np.random.default_rng(0).random((64, 64)), dtype=np.uint8).max()
    np.uint8(255)
    """

    def __init__(self) -> None:
        self._calls: tuple[Call, ...] = ()
        self._steps: Steps = ()

    def then(self, operator: Callable[..., Any] | str, /, *args: Any, **kwargs: Any) -> "Pipeline":
        """This pipeline with one more step, whose arguments are checked at once.

        Parameters
        ----------
        operator : function or str
            An operator, such as `gf.gaussian`, or its name.
        *args, **kwargs
            Its arguments after the image, and `axes`, `mode` and `cval` for this step.
        """
        added = bound_call(operator, args, kwargs)
        longer = Pipeline()
        longer._calls, longer._steps = (*self._calls, added), _extended(self._steps, added, {})
        return longer

    def select(self, name: str) -> "Pipeline":
        """This pipeline with just one of its last step's results; short for a `select` step."""
        return self.then(select, name)

    def __call__(
        self,
        image: Any,
        *,
        axes: Any = None,
        mode: str | None = None,
        cval: float | None = None,
        nodata: Any = None,
        dtype: Any = None,
        out_nodata: Any = None,
        out: Any = None,
        backend: str | None = None,
    ) -> Any:
        """Filter an image.

        The keywords are those of every operator. `axes`, `mode` and `cval` hold for the steps
        that have none of their own.
        """
        given = {"axes": axes, "mode": mode, "cval": cval}
        defaults = {name: value for name, value in given.items() if value is not None}
        steps = steps_of(self)
        if defaults:
            steps = ()
            for written in self._calls:
                steps = _extended(steps, written, defaults)
        if axes is None and "axes" not in self._calls[0].arguments:
            warn_if_picture(image)
        return call(steps, image, CallOptions(nodata, dtype, out_nodata, backend), out)

    def __repr__(self) -> str:
        def as_text(written: Call) -> str:
            arguments = "".join(f", {name}={value!r}" for name, value in written.arguments.items())
            return f".then({written.name!r}{arguments})"

        return "Pipeline()" + "".join(map(as_text, self._calls))


def steps_of(pipeline: Pipeline) -> Steps:
    if not pipeline._steps:
        raise ValueError("the pipeline has no steps; `then` returns a new pipeline, so keep that")
    return pipeline._steps


def calls_of(pipeline: Pipeline) -> tuple[Call, ...]:
    return pipeline._calls


def _extended(steps: Steps, written: Call, defaults: Mapping[str, Any]) -> Steps:
    names = [result.name for result in steps[-1].results] if steps else []
    if written.name == "select":
        if len(names) < 2:
            raise ValueError("select must follow a step that has several results")
        name = checks.choice(written.arguments["name"], "name", names)
        return (*steps[:-1], steps[-1]._replace(selected=names.index(name)))
    if len(names) > 1:
        raise ValueError(
            f"{written.name} follows a step with the results {', '.join(names)}; "
            f"choose one first, as in select({names[-1]!r})"
        )
    return (*steps, find_operator(written.name).step((), {**defaults, **written.arguments}))


def bound_call(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    if operator is select or operator == "select":
        names = [*args, *kwargs.values()]
        if len(names) != 1 or set(kwargs) - {"name"}:
            raise TypeError("select takes the name of one result, as in select('x')")
        return Call("select", {"name": names[0]})
    entry = find_operator(operator)
    signature = entry.own_signature
    known = [*signature.parameters, *STEP_KEYWORDS]
    for name in kwargs:
        if name in CALL_KEYWORDS:
            raise TypeError(f"{name} belongs to the whole pipeline, not to its step {entry.name}")
        if name not in known:
            advice = checks.did_you_mean(name, known) or f"; it takes {', '.join(known)}"
            raise TypeError(f"{entry.name} has no argument {name!r}{advice}")
    common = {name: kwargs[name] for name in STEP_KEYWORDS if name in kwargs}
    try:
        own = signature.bind(*args, **{k: v for k, v in kwargs.items() if k not in common})
    except TypeError as error:
        raise TypeError(f"{entry.name}{signature}: {error}") from None
    # Copies, so that the pipeline does not change with them. Images are too large for that.
    masks = {name: deepcopy(own.arguments[name]) for name in entry.masks if name in own.arguments}
    return Call(entry.name, own.arguments | masks | common)
