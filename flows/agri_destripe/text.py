"""Making text from files and file names safe to show."""

from __future__ import annotations

import re
from pathlib import PurePath

from destripe_core.agri.names import GranuleName

_SECRETS = re.compile(
    r"(?<=://)[^/\s]*@|(?<=[?&])[\w-]*(?:signature|token|credential|key|secret)[\w-]*=[^&\s'\"]+", re.I
)


def printable(text: str) -> str:
    """One line, with control characters and undecodable bytes spelt out and any password in a URL masked."""
    text = _SECRETS.sub(lambda found: "***@" if found[0].endswith("@") else "***", text)
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def markdown(text: str) -> str:
    """Character references mean nothing to markdown, and so cannot start a link, a tag or a table cell."""
    return re.sub(r"[\\`*_{}\[\]<>()#!|~&$@:]", lambda found: f"&#{ord(found[0])};", printable(text))


def describe(error: BaseException) -> str:
    """A fault as one line."""
    return printable(" ".join(f"{type(error).__name__}: {error}".split()))[:500]


def label_of(source: str) -> str:
    """A short name for an input."""
    file_name = PurePath(source).name
    name = GranuleName.parse(file_name)
    return name.label if name else printable(file_name)[:120]
