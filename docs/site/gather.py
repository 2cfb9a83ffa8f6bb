"""Lays out the site's sources in a folder: the pages as they are, and a page for each demo.

The folder mirrors the repository, so the links between pages hold in both.
"""

import itertools
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SITE = Path(__file__).resolve().parent
ROOT = SITE.parents[1]


def as_markdown(script: str) -> str:
    """A demo's text and code. A paragraph that is all comments, and not indented, is text."""

    def is_text(paragraph: str) -> bool:
        return all(line.startswith("#") for line in paragraph.strip("\n").splitlines())

    parts = []
    for text, paragraphs in itertools.groupby(script.strip().split("\n\n"), is_text):
        joined = "\n\n".join(paragraphs).strip("\n")
        parts.append(re.sub("(?m)^# ?", "", joined) if text else f"```python\n{joined}\n```")
    return "\n\n".join(parts) + "\n"


def demo_page(demo: Path, folder: Path) -> str:
    """Run a demo, put its pictures into the folder, and return its page."""
    page = as_markdown(demo.read_text("utf-8"))
    with tempfile.TemporaryDirectory() as scratch:
        output = subprocess.check_output([sys.executable, demo], cwd=scratch, text=True)
        page += f"\n## Output\n\n```text\n{output.strip()}\n```\n"
        for picture in sorted(Path(scratch).rglob("*.png")):
            name = f"{demo.stem}-{picture.name}"
            shutil.copy(picture, folder / name)
            page += f"\n![{picture.name}, as the demo draws it]({name})\n"
    return page + f"\nDownload {{download}}`{demo.name}`.\n"


def _copy_page(page: Path, folder: Path) -> None:
    """A link to a demo's script goes to its page instead."""
    text = re.sub(r"(demo_\w+)\.py\)", r"\1.md)", page.read_text("utf-8"))
    (folder / page.relative_to(ROOT)).write_text(text, "utf-8")


def gather(folder: Path) -> None:
    """Fill the folder. A demo runs again only if it, or the package, is newer than its page."""
    shutil.copytree(ROOT / "docs/pictures", folder / "docs/pictures", dirs_exist_ok=True)
    shutil.copytree(ROOT / "demos", folder / "demos", dirs_exist_ok=True)
    for file in [*SITE.glob("*.rst"), ROOT / "LICENSE", ROOT / "CITATION.cff"]:
        shutil.copy(file, folder)
    for page in [ROOT / "README.md", ROOT / "demos/README.md", *ROOT.glob("docs/*.md")]:
        _copy_page(page, folder)
    with (folder / "demos/README.md").open("a", encoding="utf-8") as index:
        index.write("\n```{toctree}\n:hidden:\n:glob:\n\ndemo_*\n```\n")

    sources = [Path(__file__), *ROOT.glob("app/**/*.py"), *ROOT.glob("forms/**/*.py")]
    changed = max(source.stat().st_mtime for source in sources)
    for demo in sorted(ROOT.glob("demos/demo_*.py")):
        page = folder / "demos" / f"{demo.stem}.md"
        if not page.exists() or page.stat().st_mtime < max(changed, demo.stat().st_mtime):
            print(f"running {demo.name}", flush=True)
            page.write_text(demo_page(demo, page.parent), "utf-8")


if __name__ == "__main__":
    gather(Path(sys.argv[1]))
