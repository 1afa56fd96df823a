"""Headers of named values: INI-like text, XML, and North Star's tags."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from hdrcore.errors import InputError
from hdrcore.io.images.source import MOST_VIEWS
from hdrcore.io.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+(?:[.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_SMALLEST = 1e-9  # A length under this counts as zero.
_LARGEST = 1e9  # A larger number is a fault in the file.
ANY = "*"
"""In place of a section: whichever has the key first."""

Entry = tuple[str, str, str]


class Keys:
    """Values by section and key, in any letter case. Of a repeated key, the first counts."""

    def __init__(self, path: Path, entries: Iterable[Entry]) -> None:
        self.path = path
        self._values: dict[tuple[str, str], str] = {}
        for section, key, value in entries:
            self._values.setdefault((_plain(section), _plain(key)), value.strip())
            if value.strip():
                self._values.setdefault((ANY, _plain(key)), value.strip())

    def text(self, section: str, key: str, default: str | None = None) -> str:
        """Return a value. Without a default, it must be there."""
        value = self._values.get((_plain(section), _plain(key)), default)
        if value is None:
            raise InputError(f"{self.path}: {'' if section == ANY else f'[{section}] '}has no {key}")
        return value

    def number(self, section: str, key: str, default: float | None = None) -> float:
        """Return a value as a number, with a decimal point or comma."""
        text = self.text(section, key, None if default is None else "")
        return default if not text and default is not None else self._parsed(key, text)

    def numbers(self, section: str, key: str, count: int) -> list[float]:
        """Return a value that is so many numbers."""
        if len(words := (text := self.text(section, key)).split()) != count:
            raise InputError(f"{self.path}: {key} = {text[:40]!r} is not {count} numbers")
        return [self._parsed(key, word) for word in words]

    def positive(self, section: str, key: str) -> float:
        """Return a value that must be above zero."""
        value = self.number(section, key)
        if value < _SMALLEST:
            raise InputError(f"{self.path}: {key} = {value:g} must be positive")
        return value

    def count(self, section: str, key: str) -> int:
        """Return a number of pixels or images."""
        if (value := self.positive(section, key)) % 1 or value > MOST_VIEWS:
            raise InputError(f"{self.path}: {key} = {value:g} must be a whole number, up to the limit of {MOST_VIEWS}")
        return int(value)

    def flag(self, section: str, key: str, default: bool = False) -> bool:
        """Return whether a value says yes."""
        return self.text(section, key, str(default)).lower() in ("true", "yes", "1")

    def refuse(self, feature: str, evidence: str) -> InputError:
        """Return the error for a feature that hdrcore cannot honour."""
        return InputError(f"{self.path}: {feature} is not supported ({evidence})")

    def _parsed(self, key: str, text: str) -> float:
        text = text.replace("\u2212", "-")
        if not _NUMBER.fullmatch(text) or abs(value := float(text.replace(",", "."))) > _LARGEST:
            raise InputError(f"{self.path}: {key} = {text[:40]!r} is not a usable number")
        return value


def read_ini(path: Path) -> Keys:
    """Read lines of `key = value` under `[sections]`."""
    return Keys(path, ini_entries(path))


def ini_entries(path: Path, marks: str = "=") -> Iterator[Entry]:
    """Yield the values of a file in which the first of some marks ends a line's key."""
    section = ""
    for line in map(str.strip, read_text(path).split("\n")):
        key, *value = re.split(f"[{marks}]", line, maxsplit=1)
        if line.startswith("[") and line.endswith("]"):
            section = line[1:-1]
        elif value:
            yield section, key, value[0].strip().strip('"')


def read_xml(path: Path) -> Keys:
    """Read XML. An element is the section of its attributes, and of its children's text."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path), flags=re.IGNORECASE))
    except DefusedXmlException:
        raise InputError(f"{path}: declares XML entities, which no scanner writes") from None
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: cut short, or not XML: {error}") from None
    entries = [(node.tag, *pair) for node in root.iter() for pair in node.attrib.items()]
    return Keys(path, entries + [(node.tag, child.tag, child.text or "") for node in root.iter() for child in node])


def read_tags(path: Path) -> Keys:
    """Read lines of `<key>value`, in which only sections are closed."""
    lines = [found.groups() for line in read_text(path).split("\n") if (found := re.match(r"\s*<([^<>]+)>(.*)", line))]
    closed = {_plain(tag[1:]) for tag, _ in lines if tag[0] == "/"}
    sections = [""]
    entries = []
    if not lines or _plain(lines[0][0]) not in closed:
        raise InputError(f"{path}: cut short, or not a North Star project")
    for tag, value in lines:
        if tag[0] == "/":
            if len(sections) > 1:
                sections.pop()
        elif _plain(tag) in closed and not value.strip():
            sections.append(tag)
        else:
            entries.append((sections[-1], tag, value))
    return Keys(path, entries)


def _plain(name: str) -> str:
    return " ".join(name.lower().split())
