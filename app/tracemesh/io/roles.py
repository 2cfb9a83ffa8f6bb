"""Decides which of a file's data are tags, and which are fields."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import meshio
import numpy as np

from tracemesh.arrays import Array
from tracemesh.errors import InputError
from tracemesh.io import contents as common

#: Whole numbers with no more values than this are tags, at vertices too.
FEW = 8


def _is_whole(values: Array) -> bool:
    return values.size == len(values) and bool(np.all(values == np.round(values)))


def _is_numbering(name: str, values: Array) -> bool:
    """Whether integers are the entities' own numbers, which say nothing about a place."""
    if values.dtype.kind not in "iu" or values.size != len(values):
        return False
    distinct = len(np.unique(values)) == len(values)
    consecutive = distinct and int(values.max()) - int(values.min()) < len(values)
    return consecutive or bool(re.search(r"(Ids?|IDs?|(^|[\W_])ids?)$", name)) and distinct


def _is_cell_tag(name: str, values: Array) -> bool:
    """Whether cell data are a few whole numbers. Stored as integers, they may be more."""
    few = max(FEW, len(values) // (2 if values.dtype.kind in "iub" else 20))
    return _is_whole(values) and (_is_native(name) or len(np.unique(values)) <= few)


def _is_native(name: str) -> bool:
    return name.startswith(("gmsh:", "medit:", "tracemesh:"))


def _stays_with_vertex(name: str, values: Array) -> bool:
    marker = values.dtype.kind in "iub" and len(np.unique(values)) <= FEW
    return _is_native(name) or marker or _is_numbering(name, values)


@dataclass(frozen=True)
class Roles:
    """The names of a file's data, by what becomes of them.

    Attributes:
        tags: Cell data whose regions keep their shape, the most telling first.
        point_fields, cell_fields: Data that are carried, so that they keep their place.
        labels: The rest, such as markers and numberings. They stay with their vertex or cell.
    """

    tags: list[str]
    point_fields: list[str]
    cell_fields: list[str]
    labels: list[str]

    @property
    def fields(self) -> list[str]:
        """The names of all that is carried."""
        return list(dict.fromkeys(self.point_fields + self.cell_fields))

    @classmethod
    def of(
        cls, contents: meshio.Mesh, as_tags: Collection[str] = (), as_fields: Collection[str] = ()
    ) -> "Roles":
        """Guessed from the values, but for the names that are given."""
        cell_data = {k: np.nan_to_num(np.concatenate(v)) for k, v in contents.cell_data.items()}
        data = contents.point_data | cell_data
        for name in [*as_tags, *as_fields]:
            if name not in data:
                known = ", ".join(name for name in data if not _is_native(name))
                listed = f"its fields are {known}" if known else "it has none, so use --function"
                raise InputError(f"has no field {name!r}: {listed}")
            if name in as_tags and (name in as_fields or not _is_whole(data[name])):
                raise InputError(
                    f"cannot have {name!r} as tags: tags must be integers, and not also a field"
                )

        tags = [k for k, v in cell_data.items() if k in as_tags or _is_cell_tag(k, v)]
        labels = [name for name in common.extras(contents).labels if name not in as_tags]
        tags = [name for name in tags if name not in (*as_fields, *labels)]
        labels += [k for k, v in cell_data.items() if k not in tags and _is_numbering(k, v)]
        if common.group_name(0) in tags and cell_data[common.group_name(0)].any():
            labels += [common.ENTITIES] * (common.ENTITIES in tags)  # the groups say enough
            tags = [name for name in tags if name != common.ENTITIES]

        def telling(name: str) -> tuple[bool, ...]:
            """What speaks against a set of tags, the weightiest first."""
            values = cell_data[name]
            constant = not _is_native(name) and bool(np.all(values == values[0]))
            return name not in as_tags, not values.any(), constant, values.dtype.kind == "f"

        labels = [name for name in labels if name not in as_fields]
        cell_fields = [name for name in cell_data if name not in tags + labels]
        point_fields = [
            name
            for name, values in contents.point_data.items()
            if name in as_fields or not (name in as_tags or _stays_with_vertex(name, values))
        ]
        labels += [name for name in contents.point_data if name not in point_fields]
        return cls(sorted(tags, key=telling), point_fields, cell_fields, labels)

    def describe(self, contents: meshio.Mesh, *, is_remeshed: bool = False) -> list[str]:
        """Lines that say what was taken for what, and how to change it."""

        def varies(name: str) -> bool:
            blocks = contents.cell_data.get(name) or [contents.point_data[name]]
            return len(np.unique(np.nan_to_num(np.concatenate(blocks)))) > 1

        tags, labels = (list(filter(varies, names)) for names in (self.tags, self.labels))
        own = {common.PINNED, common.ENTITIES, *common.extras(contents).node_sets}
        labels = [name for name in labels if name not in own - set(common.extras(contents).labels)]
        fate = "are lost with" if is_remeshed else "stay with"
        meanings = [
            (tags, "tags, whose regions keep their shape", "--as-field"),
            (labels, f"labels, which {fate} their vertex or cell", "--as-tag or --as-field"),
            (self.fields, "fields, which are interpolated", "--as-tag"),
        ]
        return [
            f"{meaning}: {', '.join(names)} ({option} NAME changes that)"
            for names, meaning, option in meanings
            if names
        ]
