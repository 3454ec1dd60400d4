"""XML from a stranger: of bounded size, without entities, and without fetching anything."""

from itertools import count
from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

MAX_BYTES = 2**26
MAX_ELEMENTS = 500_000


def parse_xml(path: Path) -> Element:
    """The root, with all names bare of their namespaces. Raises ValueError with the reason."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is past the limit of {MAX_BYTES >> 20} MiB")
    builder, parser, elements = TreeBuilder(), expat.ParserCreate(), count()

    def start(name: str, attributes: dict[str, str]) -> None:
        if next(elements) == MAX_ELEMENTS:
            raise ValueError(f"it is past the limit of {MAX_ELEMENTS:,} elements")
        builder.start(name.rpartition(":")[2], attributes)

    def refuse(*_: object) -> NoReturn:
        raise ValueError("it has entities or default attributes of its own, which are never expanded")

    parser.buffer_text = True
    parser.StartElementHandler, parser.CharacterDataHandler = start, builder.data
    parser.EndElementHandler = lambda name: builder.end(name.rpartition(":")[2])
    parser.EntityDeclHandler = parser.SkippedEntityHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(path.read_bytes().lstrip(), True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(f"it is cut short or damaged ({error})") from error
    return builder.close()


def child(parent: Element, path: str) -> Element:
    if (found := parent.find(path)) is None:
        raise ValueError(f"<{parent.tag[:40]}> lacks <{path}>")
    return found
