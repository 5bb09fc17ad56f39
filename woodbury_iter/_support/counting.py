"""The count of products with ``A`` in one call, for `Solution.products`."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_products: ContextVar[int] = ContextVar("products", default=0)


def counted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give each call a count of its own, since a user's operator may solve other problems."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        token = _products.set(0)
        try:
            return function(*arguments, **options)
        finally:
            _products.reset(token)

    return call


@counted
def uncounted(function: Callable[[Any], Result], argument: Any) -> Result:
    """Call a function whose products are not with ``A``."""
    return function(argument)


def count_products(vectors: int) -> int:
    """Add to the count, and return it."""
    _products.set(total := _products.get() + vectors)
    return total
