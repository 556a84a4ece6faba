"""Models, likelihoods and priors from text such as ``Matern(range=Uniform(50, 900))``."""

import ast
import dataclasses
import inspect
import re
from typing import Any

import xspde
from xspde.models.base import Prior, Statement


def known(kind: type[Statement]) -> dict[str, Any]:
    """The public classes of a kind, by name."""
    found = {name: getattr(m, name) for m in (xspde, xspde.priors) for name in m.__all__}
    return {k: v for k, v in found.items() if isinstance(v, type) and issubclass(v, kind)}


def read_statement(text: str, kind: type[Statement]) -> Any:
    """Only those classes and plain values can be named, and nothing is run."""
    name, bracket, rest = text.strip().partition("(")
    try:
        return _built(ast.parse(re.sub(r"[- ]", "", name) + bracket + rest, mode="eval").body, kind)
    except SyntaxError:
        example = next(iter(known(kind)))
        raise ValueError(f"Cannot read {text!r}. Write {example} or '{example}(a=1)'.") from None


def _built(node: ast.expr, kind: type[Statement]) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name, classes = ast.unparse(call.func).rpartition(".")[2], known(kind)
    chosen = next(
        (v for k, v in classes.items() if k.lower() == name.lower().replace("_", "")), None
    )
    if chosen is None:
        raise ValueError(
            f"There is no {kind.__name__.lower()} {name!r}. Choose from {', '.join(classes)}."
        )
    fields = [field.name for field in dataclasses.fields(chosen)]
    if unknown := [keyword.arg for keyword in call.keywords if keyword.arg not in fields]:
        raise ValueError(f"{chosen.__name__} has no {unknown[0]!r}. It takes {', '.join(fields)}.")
    keywords = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    values = list(map(_value, call.args))
    try:
        inspect.signature(chosen).bind(*values, **keywords)
    except TypeError as error:
        raise ValueError(
            f"{chosen.__name__}: {error}. Write it as '{chosen.__name__}({fields[0]}=...)'."
        ) from None
    return chosen(*values, **keywords)


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Call):
        is_prior = ast.unparse(node.func).rpartition(".")[2] in known(Prior)
        return _built(node, Prior if is_prior else Statement)
    if isinstance(node, ast.List | ast.Tuple):
        return tuple(map(_value, node.elts))
    if isinstance(node, ast.Name):  # A variable's name, whose quotes the shell has taken.
        return node.id
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)!r} is not a number, a name or a prior.") from None
