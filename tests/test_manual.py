"""The demos, and the code and the names in the README and the docs."""

import ast
import dataclasses
import doctest
import gc
import inspect
import re
import runpy
import shlex
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import tracemesh
from support import COMM, ROOT, is_drawn, require_mmg
from tracemesh import plotting
from tracemesh.cases import case
from tracemesh.cli import main, parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "demos/README.md"]
SIZES = {
    "3d": [6],
    "burgers": [8],
    "fracture": [8],
    "gmsh": [],
    "goal": [],
    "move_and_remesh": [200],
    "moving_body": [32],
    "refine_and_move": [],
    "rayleigh_taylor": [5],
    "smooth": [],
    "stefan": [24],
    "time_loop": [24],
    "turning_ellipse": [48],
}
SHORT_RUNS = {"rayleigh-taylor": 10, "rayleigh-taylor-3d": 4}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@contextmanager
def program(source, path):
    """Runs it, and gives its names. DOLFINx frees a solver collectively, so they are then dropped
    in their own order: the garbage collector's differs from rank to rank."""
    names = {"__name__": "__main__", "__file__": str(path)}
    exec(compile(source, path, "exec"), names)
    yield names
    names.clear()
    gc.collect()


def errors(output):
    return {label: float(value) for label, value in re.findall(r"(.+): L2 error (\S+)", output)}


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    found = (re.match(r"(?:mpirun -n \d+ )?tracemesh (.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


@pytest.mark.long
@pytest.mark.every_case
@pytest.mark.parametrize("path", sorted((ROOT / "demos").glob("*.py")), ids=lambda p: p.stem)
def test_demo(folder, monkeypatch, path):
    if ".remesh(" in path.read_text():
        require_mmg()
    size = SIZES.get(path.stem.removeprefix("demo_"), [16])
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [str(path), *map(str, size)])
    with program(path.read_text(), path):
        pictures = list(folder.rglob("*.png"))
        assert pictures and all(map(is_drawn, pictures))


@pytest.mark.long
@pytest.mark.every_case
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_in_the_manual(folder, monkeypatch, capsys, page):
    for package in ("dolfinx_mpc", "scifem", "io4dolfinx") * (page.stem == "neighbours"):
        pytest.importorskip(package, reason="only conda-forge's build has these neighbours")
    if page.stem == "remeshing":
        require_mmg()
    monkeypatch.chdir(folder)
    with program("\n".join(blocks(page, "python")), page) as names:
        printed, shown = capsys.readouterr().out, "".join(blocks(page, "text"))
        if COMM.rank == 0 and shown:  # the output that the page shows is the real one
            assert errors(shown) and errors(printed) == pytest.approx(errors(shown), rel=0.25)
        assert shown or page.stem != "tutorial"
        assert tracemesh.MeshMover(names["mesh"], tracemesh.PrescribedMetric(1)).move().converged


@pytest.mark.serial
@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda p: p.name)
def test_commands_in_the_manual(folder, monkeypatch, capsys, page):
    """Long runs are cut short, and the reproduction has a test of its own."""
    monkeypatch.chdir(folder)
    shutil.copytree(ROOT / "demos", folder / "demos")
    for words in commands(page):
        words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
        if "--remesh" in words:
            require_mmg()
        if words[0] == "reproduce":
            parser.parse(words)
            continue
        if words[0] == "run" and (n := SHORT_RUNS.get(words[1])):
            words += ["--set", "time.end=0.004", "--set", f"mesh.n={n}", "--no-plot"]
        capsys.readouterr()
        assert main(words) == 0, words
        if target:
            Path(target).write_text(capsys.readouterr().out)


def public_objects():
    """Every public class, function, method and property, by name."""
    found = {name: getattr(tracemesh, name) for name in tracemesh.__all__}
    found |= {name: getattr(plotting, name) for name in plotting.__all__} | {"main": main}
    for kind in (tracemesh.MeshMover, tracemesh.Metric):
        members = (name for name in vars(kind) if not name.startswith("_"))
        found |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in members}
    return found


@pytest.mark.every_case
@pytest.mark.parametrize("name", [k for k, v in public_objects().items() if ">>>" in v.__doc__])
def test_the_example_in_a_docstring(folder, monkeypatch, name):
    if name.endswith("remesh"):
        require_mmg()
    monkeypatch.chdir(folder)
    text = "\n\n".join(map(inspect.getdoc, [tracemesh, public_objects()[name]]))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.serial
def test_public_docstrings_describe_arguments_results_and_errors():
    missing = []
    for name, item in public_objects().items():
        text = inspect.getdoc(item)
        if not re.match(r"[A-Z]\S* .*\.(\n\n|$)", text):
            missing.append((name, "summary"))
        if isinstance(item, property) or name in ("InputError", "SolveError"):
            continue
        signature = inspect.signature(item)
        needed = [f"\n    {each}: " for each in signature.parameters if each != "self"]
        if inspect.isfunction(item) and signature.return_annotation is not None:
            needed.append("\nReturns:")
        if name not in ("Metric", "Quality", "Report", "MeshMover.close"):
            needed.append("\nRaises:")
        missing += [(name, each) for each in needed if each not in text]
    assert missing == []


@pytest.mark.serial
def test_every_public_name_flag_and_key_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    names = [*tracemesh.__all__, *plotting.__all__]
    for kind in (tracemesh.MeshMover, tracemesh.Metric):
        names += [name for name in vars(kind) if not name.startswith("_")]
    for call in (tracemesh.MeshMover, tracemesh.MeshMover.move, tracemesh.PublishedSchedule):
        names += [name for name in inspect.signature(call).parameters if name != "self"]
    names += [field.name for field in dataclasses.fields(tracemesh.Report)]
    names += re.findall(r'"(--[\w-]+)"', inspect.getsource(parser))
    sections = {"mesh": case.Box} | {k: case.MOVING[k] for k in ("metric", "mover")}
    for more in case.SECTIONS.values():
        sections |= more
    names += [f"{k}.{f.name}" for k, kind in sections.items() for f in dataclasses.fields(kind)]
    assert [name for name in names if not re.search(rf"[`. (]{re.escape(name)}\b", text)] == []


@pytest.mark.serial
def test_links_lead_somewhere_and_pictures_are_light():
    for page in PAGES:
        for link in re.findall(r"\]\((.*?)\)", page.read_text()):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page.name, link)
            if anchor:
                heads = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                words = [re.sub(r"[^\w -]", "", head.lower()) for head in heads]
                assert anchor in [w.replace(" ", "-") for w in words], (page.name, link)
    assert 0 < sum(path.stat().st_size for path in (ROOT / "docs/pictures").iterdir()) < 3e6


@pytest.mark.serial
@pytest.mark.parametrize("path", sorted((ROOT / "demos").glob("*.py")), ids=lambda p: p.stem)
def test_the_page_of_a_demo_has_its_title_and_all_its_code(path):
    page = runpy.run_path(str(ROOT / "docs/site/gather.py"))["as_markdown"](path.read_text())
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S))
    assert page.startswith("# ") and "\n#" not in page.split("```")[0]
    assert ast.dump(ast.parse(code)) == ast.dump(ast.parse(path.read_text()))


@pytest.mark.serial
def test_the_site_has_every_page_and_every_public_name():
    index, api = ((ROOT / "docs/site" / name).read_text() for name in ("index.rst", "api.rst"))
    assert all(f"docs/{page.stem}\n" in index for page in (ROOT / "docs").glob("*.md"))
    assert all(re.search(rf"\.{name}\b", api) for name in [*tracemesh.__all__, *plotting.__all__])
