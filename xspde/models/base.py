"""What models, likelihoods and priors share: checking their fields, and their stored text."""

import dataclasses
import json
import math
from numbers import Real
from typing import Any, ClassVar


class Statement:
    """Base of the frozen dataclasses that a user states. The class name is the stored name."""

    _by_name: ClassVar[dict[str, type["Statement"]]] = {}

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


class Likelihood(Statement):
    """How observations depend on the latent field."""


# A number fixes a parameter, a prior estimates it, and None estimates it under the default.
Parameter = float | Prior | None


def check_number(
    owner: Statement,
    name: str,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> None:
    """Store a field as a float in ``(low, high)``, or in ``[low, high]`` if ``closed``."""
    value = getattr(owner, name)
    label = f"{type(owner).__name__}({name}=...)"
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
    object.__setattr__(owner, name, number)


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
