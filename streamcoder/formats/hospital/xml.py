"""XML from a stranger: of bounded size, without entities, and without fetching anything.

The tree is built from expat's events, and not by ElementTree's own parser, so that the elements can be
counted and declarations refused as they come.
"""

from itertools import count
from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

MAX_BYTES = 2**26
MAX_ELEMENTS = 500_000


def parse_xml(path: Path) -> Element:
    """Return the root, with all names bare of their namespaces. Raises ValueError with the reason."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is past the limit of {MAX_BYTES >> 20} MiB")
    builder = TreeBuilder()
    elements = count()

    def start(name: str, attributes: dict[str, str]) -> None:
        if next(elements) == MAX_ELEMENTS:
            raise ValueError(f"it is past the limit of {MAX_ELEMENTS:,} elements")
        builder.start(name.rpartition(":")[2], attributes)

    def end(name: str) -> None:
        builder.end(name.rpartition(":")[2])

    def refuse(*_: object) -> NoReturn:
        raise ValueError("it has entities or default attributes of its own, which are never expanded")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.CharacterDataHandler = builder.data
    parser.EndElementHandler = end
    # With any of these, a small file can stand for a huge one, or for another file.
    parser.EntityDeclHandler = refuse
    parser.SkippedEntityHandler = refuse
    parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(path.read_bytes().lstrip(), True)
    except (expat.ExpatError, LookupError) as error:  # the latter is for an unknown encoding
        raise ValueError(f"it is cut short or damaged ({error})") from error
    return builder.close()


def child(parent: Element, path: str) -> Element:
    """Return the first element at `path` below `parent`. Raises ValueError if there is none."""
    found = parent.find(path)
    if found is None:
        raise ValueError(f"<{parent.tag[:40]}> lacks <{path}>")
    return found
