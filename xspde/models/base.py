"""What models, likelihoods and priors share: checking their fields, and their stored text."""

import dataclasses
import json
import math
from numbers import Real
from typing import Any, ClassVar, NamedTuple


class ParameterInfo(NamedTuple):
    """A parameter's label and its limits, which it may reach if ``closed``.

    ``units`` may hold ``{field}``, ``{length}``, ``{motion}`` (the length in a speed) and
    ``{time}``. If the data lack one of them, the parameter has no units.
    """

    long_name: str
    units: str = "1"
    low: float = 0.0
    high: float = math.inf
    closed: bool = False


RANGE = ParameterInfo("practical range", "{length}")
SIGMA = ParameterInfo("marginal standard deviation", "{field}")
INTERCEPT = ParameterInfo("intercept", "{field}", -math.inf)
DAMPING = ParameterInfo("damping rate", "{time}-1", closed=True)


class Statement:
    """Base of the frozen dataclasses that a user states. The class name is the stored name."""

    _by_name: ClassVar[dict[str, type["Statement"]]] = {}
    # Each parameter that a fit may report, in the fit's order.
    PARAMETERS: ClassVar[dict[str, ParameterInfo]] = {}

    def __post_init__(self) -> None:
        for name, info in self.PARAMETERS.items():
            if self._is_plain_parameter(name):
                check_parameter(self, name, info.low, info.high, closed=info.closed)

    def _is_plain_parameter(self, name: str) -> bool:
        """Whether ``name`` is a field that should hold a number, a prior or None."""
        return hasattr(self, name)

    def __init_subclass__(cls) -> None:
        Statement._by_name.setdefault(cls.__name__, cls)
        # @dataclass writes a repr of every field, unless the class itself already has one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        """The call that makes this object, without the arguments that have their defaults."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        stated = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields
            if getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join(stated)})"


class Prior(Statement):
    """A density for one parameter, in that parameter's own units."""

    def log_density(self, value: Any) -> Any:
        """The log density at ``value``, elementwise."""
        raise NotImplementedError


class Model(Statement):
    """A latent field."""

    # The `Family` that supplies its numerics, or its address, which is imported on first use.
    FAMILY: ClassVar[Any]

    @property
    def inputs(self) -> list[str]:
        """The variables that the model reads, and that are therefore not fields to fit."""
        initial = getattr(self, "initial", None)
        return [initial] if isinstance(initial, str) else []


class Likelihood(Statement):
    """How observations depend on the latent field."""

    @property
    def companion(self) -> float | str:
        """Each observation's noise sd, exposure or trials, as a number or a variable's name."""
        return 1.0


# A number fixes a parameter, a prior estimates it, and None estimates it under the default.
Parameter = float | Prior | None


def fixed(parameter: Any) -> float | None:
    """The number that fixes a parameter, if it is fixed."""
    return parameter if isinstance(parameter, float) else None


def as_number(
    value: Any, label: str, low: float = -math.inf, high: float = math.inf, closed: bool = False
) -> float:
    """A float in ``(low, high)``, or in ``[low, high]`` if ``closed``."""
    if getattr(value, "shape", None) == ():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{label} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or not (low <= number <= high if closed else low < number < high):
        bounds = [
            f"{words} {bound:g}"
            for words, bound in (
                ("at least" if closed else "above", low),
                ("at most" if closed else "below", high),
            )
            if math.isfinite(bound)
        ]
        raise ValueError(f"{label} must be {' and '.join(['finite', *bounds])}, not {number:g}.")
    return number


def check_number(
    owner: Statement,
    name: str,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> None:
    """Store a field as `as_number` gives it."""
    label = f"{type(owner).__name__}({name}=...)"
    object.__setattr__(owner, name, as_number(getattr(owner, name), label, low, high, closed))


def check_parameter(
    owner: Statement,
    name: str,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> None:
    """As `check_number`, for a field that may also be a prior or None."""
    value = getattr(owner, name)
    if value is None or isinstance(value, Prior):
        return
    try:
        check_number(owner, name, low, high, closed=closed)
    except TypeError:
        raise TypeError(
            f"{type(owner).__name__}({name}=...) takes a number to fix it, a prior from "
            f"xspde.priors or None to estimate it, not {value!r}."
        ) from None


def check_name(owner: Statement, name: str) -> None:
    """Require a field to be the name of a variable."""
    if not isinstance(getattr(owner, name), str):
        raise TypeError(
            f"{type(owner).__name__}({name}=...) takes the name of a variable. To use an array, "
            "first add it to the data with .assign()."
        )


def to_text(statement: Statement) -> str:
    """JSON that `from_text` turns back into an equal object."""
    return json.dumps(_encode(statement))


def from_text(text: str) -> Any:
    """Rebuild a statement. Only the classes of this package can be named, and nothing is run."""
    return _decode(json.loads(text))


def _encode(value: Any) -> Any:
    if isinstance(value, Statement):
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        return {"type": type(value).__name__} | {
            field.name: _encode(getattr(value, field.name)) for field in fields
        }
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    fields = {name: _decode(item) for name, item in value.items()}
    name = fields.pop("type", None)
    kind = Statement._by_name.get(name)
    if kind is None or not dataclasses.is_dataclass(kind):
        raise ValueError(f"This fit names {name!r}, which this xspde does not know. Upgrade xspde.")
    unknown = set(fields) - {field.name for field in dataclasses.fields(kind)}
    if unknown:
        raise ValueError(
            f"This fit sets {sorted(unknown)} on {name}, which this xspde does not know. "
            "Upgrade xspde."
        )
    return kind(**fields)
