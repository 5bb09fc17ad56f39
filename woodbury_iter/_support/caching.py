"""Caches, which change only the time that a call takes, and which threads may share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .results import CheckFailed


class Snapshot:
    """Gives `pickle` and `copy.deepcopy` a copy of the attributes, which cannot grow under them."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__.copy()


class _CachedProperty:
    """A cached property that remembers a failed check too.

    Before Python 3.12 the standard one holds a lock for all instances of a class, so that unrelated
    solves on different threads would wait for each other.
    """

    def __init__(self, function: Any) -> None:
        self.function, self.name, self.__doc__ = function, function.__name__, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        state, failure = vars(instance), "failure of " + self.name
        if failure in state:
            raise CheckFailed(state[failure])
        try:
            return state.setdefault(self.name, self.function(instance))
        except CheckFailed as cause:
            state[failure] = str(cause)
            raise


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:
    cached_property = _CachedProperty
