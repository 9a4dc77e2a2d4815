"""Refusing what a mesh states and hpcocp cannot do, unless `mesh.ignore` says to solve without it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from hpcocp.errors import InputError
from hpcocp.parallel.watch import Watch


@dataclass(frozen=True)
class Ignored:
    """The entries of `mesh.ignore`, in any case of letters."""

    names: tuple[str, ...] = ()

    def __contains__(self, name: str) -> bool:
        return name.lower() in (each.strip().lower() for each in self.names)

    def remedy(self, *more: str) -> str:
        """Return the clause that tells the user how to ignore these names too."""
        return f"set ignore = {json.dumps([*self.names, *more], ensure_ascii=False)} in [mesh]"

    def require(self, causes: Mapping[str, str], watch: Watch) -> None:
        """Refuse the `causes` whose names are not listed, and note the others."""
        if refused := {name: cause for name, cause in causes.items() if name not in self}:
            raise InputError(f"{'; '.join(refused.values())}. To solve it regardless, {self.remedy(*refused)}")
        for cause in causes.values():
            watch.note(f"As mesh.ignore says, it is disregarded that {cause}")
