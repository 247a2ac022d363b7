"""Attributes that are known only once a granule's band is corrected, which waits until they are asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    _Dict = dict[str, Any]
else:

    class _Dict(MutableMapping, dict):
        """A `dict`, as JSON needs, whose `get`, `items` and so on go through the few methods of a mapping."""


class LateAttributes(_Dict):
    """Attributes of which those `names` come from calling `rest`, when one of them is asked for or all are listed.

    Unless they are `always_listed`, a listing leaves them out until that call `is_cheap`.
    """

    def __init__(
        self,
        known: Mapping[str, Any],
        names: tuple[str, ...],
        rest: Callable[[], Mapping[str, Any]],
        is_cheap: Callable[[], bool],
        always_listed: bool,
    ) -> None:
        dict.update(self, known)
        self._names, self._rest, self._is_cheap, self._always_listed = names, rest, is_cheap, always_listed

    def known(self) -> dict[str, Any]:
        return dict(dict.items(self))

    def _complete(self) -> None:
        if self._names:
            dict.update(self, {**self._rest(), **self.known()})
            self._names = ()

    def _complete_for(self, name: str) -> None:
        if name in self._names:
            self._complete()

    def __getitem__(self, name: str) -> Any:
        self._complete_for(name)
        return dict.__getitem__(self, name)

    def __setitem__(self, name: str, value: Any) -> None:
        dict.__setitem__(self, name, value)

    def __delitem__(self, name: str) -> None:
        self._complete_for(name)
        dict.__delitem__(self, name)

    def __iter__(self) -> Iterator[str]:
        if self._always_listed or self._is_cheap():
            self._complete()
        return iter(self.known())

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return bool(self._names or self.known())

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        """This serves `copy` too. A copy is a plain `dict` as soon as that costs nothing."""
        if not self._names or self._is_cheap():
            return dict, (dict(self),)
        return LateAttributes, (self.known(), self._names, self._rest, self._is_cheap, self._always_listed)
