"""Chains operators into a pipeline, which runs them without rounding in between."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from .core import checks, pytorch
from .core.optional import is_instance, is_labelled
from .engine.call import call, warn_if_picture
from .engine.options import CallOptions
from .engine.step import Steps
from .engine.stored import is_on_disk
from .operators.registry import CALL_KEYWORDS, OPERATORS, STEP_KEYWORDS, Operator, find_operator

_OTHER_AXES = ((0, 1, 2), (0,), (0, 1, 2, 3), (0, 1, 2, 3, 4))
"""Axes that a call might give, with which to check steps that do not fit the default ones."""


class Call(NamedTuple):
    """A step as it was written: an operator, and the arguments that were given to it."""

    operator: Operator | None
    """The operator, or None for a `select` step."""
    arguments: dict[str, Any]

    @property
    def name(self) -> str:
        return "select" if self.operator is None else self.operator.name

    def arguments_with_defaults(self) -> dict[str, Any]:
        if self.operator is None:
            return self.arguments
        parameters = self.operator.own_signature.parameters.values()
        return {p.name: p.default for p in parameters} | STEP_KEYWORDS | self.arguments

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a built-in operator by its name, since pickle cannot find its plan function."""
        if self.operator is not None and self.operator is OPERATORS.get(self.name):
            return _unpickle_call, (self.name, self.arguments)
        return Call, (self.operator, self.arguments)


def _unpickle_call(name: str, arguments: dict[str, Any]) -> Call:
    return Call(find_operator(name), arguments)


def select(results: Any, name: str) -> Any:
    """Pick one of an operator's several results. As a step, it makes a pipeline go on with it.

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

    A pipeline never changes: `then` returns a longer one, and copies the lists and the arrays in
    memory that it is given. Between steps, values are floats with NaN for missing pixels, so the
    result is rounded only once.

    See Also
    --------
    process : Stream raster files through a pipeline.
    select : Go on with one of a step's several results.

    Examples
    --------
    >>> view = gf.Pipeline().then(gf.gaussian, sigma=2).then(gf.stretch)
    >>> view(np.random.default_rng(0).random((64, 64)), dtype=np.uint8).max()
    np.uint8(255)
    """

    def __init__(self) -> None:
        self._calls: tuple[Call, ...] = ()
        self._steps: Steps | None = ()
        """The planned steps, or None if they fit only other axes than the default ones."""

    def then(self, operator: Callable[..., Any] | str, /, *args: Any, **kwargs: Any) -> "Pipeline":
        """Return this pipeline with one more step, whose arguments are checked at once.

        Parameters
        ----------
        operator : function or str
            An operator, such as `gf.gaussian`, or its name.
        *args, **kwargs
            Its arguments after the image, and `axes`, `mode` and `cval` for this step.
        """
        added = bind_call(operator, args, kwargs)
        longer = Pipeline()
        longer._calls, longer._steps = (*self._calls, added), None
        if self._steps is not None:
            try:
                longer._steps = _append_step(self._steps, added, {})
            except ValueError:
                if added.operator is None or not any(_fitting_axes(longer._calls)):
                    raise
        elif not any(_fitting_axes(longer._calls)):
            _plan(longer._calls, {"axes": next(_fitting_axes(self._calls))})  # raises the reason
        return longer

    def select(self, name: str) -> "Pipeline":
        """Return this pipeline with just one of its last step's results, as `select` picks it."""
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
        steps = _plan(self._calls, defaults) if defaults and self._calls else steps_of(self)
        if axes is None and "axes" not in self._calls[0].arguments:
            warn_if_picture(image)
        return call(steps, image, CallOptions(nodata, dtype, out_nodata, backend), out)

    def __repr__(self) -> str:
        def format_call(written: Call) -> str:
            arguments = "".join(f", {name}={value!r}" for name, value in written.arguments.items())
            return f".then({written.name!r}{arguments})"

        return "Pipeline()" + "".join(map(format_call, self._calls))


def steps_of(pipeline: Pipeline) -> Steps:
    """Return the steps that the engine runs. An empty pipeline raises ValueError."""
    if pipeline._steps is None:
        return _plan(pipeline._calls, {})  # raises the reason why it needs other axes
    if not pipeline._steps:
        raise ValueError("the pipeline has no steps; `then` returns a new pipeline, so keep that")
    return pipeline._steps


def calls_of(pipeline: Pipeline) -> tuple[Call, ...]:
    """Return the steps as they were written, `select` included."""
    return pipeline._calls


def _plan(calls: Sequence[Call], defaults: Mapping[str, Any]) -> Steps:
    steps: Steps = ()
    for written in calls:
        steps = _append_step(steps, written, defaults)
    return steps


def _fitting_axes(calls: Sequence[Call]) -> Iterator[tuple[int, ...]]:
    """Yield those of `_OTHER_AXES` with which all the calls can be planned."""
    for axes in _OTHER_AXES:
        with suppress(ValueError):
            _plan(calls, {"axes": axes})
            yield axes


def _append_step(steps: Steps, written: Call, defaults: Mapping[str, Any]) -> Steps:
    """Return the steps with one more call. `defaults` fill in keywords that it does not give."""
    names = [result.name for result in steps[-1].results] if steps else []
    if written.operator is None:
        if len(names) < 2:
            raise ValueError("select must follow a step that has several results")
        name = checks.choice(written.arguments["name"], "name", names)
        return (*steps[:-1], steps[-1]._replace(selected=names.index(name)))
    if len(names) > 1:
        raise ValueError(
            f"{written.name} follows a step with the results {', '.join(names)}; "
            f"choose one first, as in select({names[-1]!r})"
        )
    return (*steps, written.operator.step((), {**defaults, **written.arguments}))


def bind_call(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """Match the arguments to the parameters of an operator, or of `select`."""
    if operator is select or operator == "select":
        names = [*args, *kwargs.values()]
        if len(names) != 1 or set(kwargs) - {"name"}:
            raise TypeError("select takes the name of one result, as in select('x')")
        return Call(None, {"name": names[0]})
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
    given = own.arguments | common
    return Call(entry, {name: _snapshot(it, name in entry.masks) for name, it in given.items()})


def _snapshot(value: Any, is_mask: bool) -> Any:
    """Return an argument that no later change to the caller's own can reach.

    Arrays on disk, rasters and callbacks are not copied, unless they serve as a mask.
    """
    if type(value) in (list, tuple):
        return type(value)(_snapshot(item, is_mask) for item in value)
    if pytorch.is_tensor(value):
        return pytorch.for_reading(value).clone()
    if is_instance(value, "xarray", "DataArray") and is_on_disk(value.variable._data):
        return value.copy(deep=False)
    if is_on_disk(value):
        return np.array(value) if is_mask else value
    if type(value) is np.ndarray and 0 in value.strides:  # keep a broadcast array small
        stored = value[tuple(slice(None if step else 1) for step in value.strides)]
        return np.broadcast_to(stored.copy(), value.shape)
    is_data = isinstance(value, Sequence) or hasattr(value, "__dlpack__") or is_labelled(value)
    return deepcopy(value) if is_mask or is_data else value
