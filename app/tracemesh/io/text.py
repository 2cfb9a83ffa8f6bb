"""Text as editors and other programs save it: in any encoding, with any line ends."""

import json

#: What bytes that are no UTF-8 are taken for. It matters for names alone.
LEGACY = "Windows-1252"


def plain(raw: bytes) -> bytes:
    """Without a byte-order mark, UTF-16 or carriage returns. A legacy code page stays as it is."""
    encoding = json.detect_encoding(raw)
    if encoding == "utf-8-sig":
        raw = raw[3:]
    elif encoding != "utf-8":
        raw = raw.decode(encoding).encode()
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def is_legacy(raw: bytes) -> bool:
    """Whether bytes are no UTF-8."""
    return raw.decode(errors="ignore").encode() != raw


def name(raw: bytes) -> str:
    """A name or a line, in UTF-8 or else in the legacy code page."""
    return raw.decode(LEGACY if is_legacy(raw) else "utf-8", errors="replace")
