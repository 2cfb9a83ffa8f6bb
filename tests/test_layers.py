"""The rules of the architecture that a search of the source can hold."""

import ast

import pytest

from support import ROOT

SOURCE = ROOT / "app/tracemesh"


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


LAYERS = [
    "cli",
    "studies",
    "cases plotting",
    "models",
    "mover",
    "remeshing smoothing",
    "flow metrics transfer io",
    "geometry",
    "native",
    "arrays jit petsc parallel exchange progress checks environment errors __version__",
]


@pytest.mark.serial
def test_imports_go_down_the_layers():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    paths = list(SOURCE.glob("*/**/*.py"))
    for path in paths:
        here = path.relative_to(SOURCE).parts[0]
        used = {name.split(".")[1] for name in imported(path) if name.startswith("tracemesh.")}
        assert all(depth[name] > depth[here] for name in used - {here}), path
    assert len(paths) > 50


@pytest.mark.serial
def test_the_forms_import_only_ufl():
    used = {
        name.split(".")[0] for path in (ROOT / "forms").rglob("*.py") for name in imported(path)
    }
    assert "ufl" in used and used <= {
        "ufl",
        "basix",
        "collections",
        "functools",
        "typing",
        "tracemesh_forms",
    }


@pytest.mark.serial
def test_the_schedules_share_only_the_core():
    for folder, others in [
        ("core", "steady published"),
        ("steady", "published"),
        ("published", "steady"),
    ]:
        used = {name for path in SOURCE.glob(f"flow/{folder}/*.py") for name in imported(path)}
        assert used and not [n for n in used if set(n.split(".")[2:3]) & set(others.split())]


@pytest.mark.serial
def test_only_the_seam_reads_the_geometry():
    def reads_geometry(node):
        is_named = isinstance(node, ast.Attribute) and node.attr == "geometry"
        return is_named and ast.unparse(node.value) not in ("basix", "dolfinx")

    paths = SOURCE.rglob("*.py")
    readers = {
        p.parent for p in paths if any(map(reads_geometry, ast.walk(ast.parse(p.read_text()))))
    }
    assert readers == {SOURCE / "geometry/mesh"}
