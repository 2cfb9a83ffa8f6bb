"""The keyword blocks of an Abaqus or CalculiX deck, with its includes and instances expanded."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from tracemesh.errors import InputError
from tracemesh.io import text

#: Keywords that compute nodes and elements.
_GENERATING = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_FLATTEN = "write it as one file with plain lists of nodes and elements"


@dataclass(frozen=True)
class Block:
    """A keyword without its blanks, its options, its data lines, and its instance or ""."""

    keyword: str
    options: dict[str, str]
    lines: str
    instance: str = ""


def source_of(path: Path, within: tuple[Path, ...] = ()) -> bytes:
    """The text of a deck, without comments, and with that of the files that it names."""

    def included(line: re.Match[bytes]) -> bytes:
        file = (within or (path,))[0].parent / text.name(line[3]).strip(' \t"').replace("\\", "/")
        if not file.is_file() or file in (*within, path):
            keyword = line[2].decode().upper()
            raise InputError(
                f"has a *{keyword} of {file}, which is missing or circular: {_FLATTEN}"
            )
        head = b"" if line[2].upper() == b"INCLUDE" else line[1] + line[4] + b"\n"
        return head + source_of(file, (*within, path))

    source = re.sub(rb"(?m)^[ \t]*(\*\*.*)?(\n|\Z)", b"", text.plain(path.read_bytes()))
    naming = rb"(?im)^([ \t]*\*(include|node|element)\b.*?),\s*input\s*=([^,\n]*)(.*)\n?"
    return re.sub(naming, included, source).rstrip() + b"\n"


def _block(source: str) -> Block:
    # A keyword line that ends in a comma goes on, if the next line has an option.
    source = re.sub(r"\A(?:.*,\s*\n(?=.*=))*", lambda head: head[0].replace("\n", ""), source)
    head, _, lines = source.partition("\n")
    keyword, *words = head.split(",")
    pairs = (word.partition("=") for word in words)
    options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
    block = Block("".join(keyword.upper().split()), options, lines.replace('"', ""))
    is_turned = block.keyword == "SYSTEM" and re.search("[1-9]", lines)
    is_polar = block.keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"
    if block.keyword in _GENERATING or is_turned or is_polar:
        raise InputError(f"computes coordinates or elements in *{head.strip()}: {_FLATTEN}")
    return block


def blocks(source: str) -> list[Block]:
    """The blocks of a deck. Each instance is followed by those of its part."""
    found, parts = list[Block](), dict[str, list[Block]]()
    target, instance = found, ""
    for block in map(_block, re.split(r"(?m)^[ \t]*\*", source)[1:]):
        if block.keyword == "PART":
            target = parts[block.options["NAME"].upper()] = []
        elif block.keyword in ("ENDPART", "ENDINSTANCE", "STEP"):
            target, instance = found, ""
        elif block.keyword == "INSTANCE":
            instance, part = block.options["NAME"], block.options.get("PART", "").upper()
            if part not in parts:
                raise InputError(f"has the *INSTANCE {instance} without its part: {_FLATTEN}")
            found += [replace(each, instance=instance) for each in (block, *parts[part])]
        else:
            target.append(replace(block, instance=instance))
    if target is not found or instance:
        raise InputError("is cut short within a *PART or an *INSTANCE: copy or save it again")
    if not any(block.instance for block in found):  # without an assembly, the parts are the model
        found[:0] = [replace(each, instance=name) for name in parts for each in parts[name]]
    if not {"NODE", "ELEMENT"} <= {block.keyword for block in found if block.lines}:
        raise InputError(
            "has no *NODE and *ELEMENT lists: name the Abaqus deck that holds the mesh, or "
            "convert an AVS UCD file with meshio"
        )
    return found
