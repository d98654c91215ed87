"""GML and GraphML text to a networkx graph that keeps every parallel edge."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from xml.etree import ElementTree

from capacity.support.errors import InputError
from capacity.support.text import printable

_GRAPHML = "{http://graphml.graphdrawing.org/xmlns}"
_DECLARED = re.compile(rb"""<\?xml[^>]{0,100}?encoding=["']([\w-]{1,30})""")
_GML_TOKEN = re.compile(
    r'"[^"]*+"|#.*|(?P<graph>\bgraph\s*+\[)|(?<![\w.])(?P<digits>\d++)(?=[eE][+-]?\d)'
)


def declared_text(data: bytes) -> str | None:
    """Decode XML in the encoding that it declares, if it declares one and keeps to it."""
    declared = _DECLARED.match(data)
    if declared:
        with suppress(LookupError, ValueError):
            text = data.decode(declared[1].decode())
            return text if text.startswith("<?xml") else None
    return None


def parse_gml(text: str) -> Any:
    """Read GML. Nodes keep their ids, since labels may repeat."""
    import networkx  # type: ignore[import-untyped]

    def mended(token: re.Match[str]) -> str:
        if token["graph"]:  # Files with parallel edges seldom declare them.
            return f"{token[0]} multigraph 1 "
        if token["digits"]:  # networkx would read 1e+05 as 1, and then a key called e.
            return f"{token[0]}.0"
        return token[0]

    with _parsing("GML"):
        return networkx.parse_gml(_GML_TOKEN.sub(mended, text), label=None)


def parse_graphml(text: str) -> Any:
    """Read GraphML, refusing entities: they can fetch other files, or grow without bound."""
    import defusedxml.ElementTree  # type: ignore[import-untyped]
    import networkx

    with _parsing("GraphML"):
        try:
            root = defusedxml.ElementTree.fromstring(text.lstrip())
        except defusedxml.DefusedXmlException:
            raise InputError("it declares XML entities, which are not expanded.") from None
        for element in root.iter():
            if not element.tag.startswith("{"):
                element.tag = _GRAPHML + element.tag
        if len(root.findall(f"{_GRAPHML}graph")) != 1:
            raise InputError("this XML is not a GraphML file of one graph.")
        # networkx would let an edge take the place of a parallel one with the same id or key.
        for number, edge in enumerate(root.iter(f"{_GRAPHML}edge")):
            edge.set("id", str(number))
        return networkx.parse_graphml(ElementTree.tostring(root), force_multigraph=True)


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about ports and types, which go unread.
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # For a malformed file, networkx raises errors of many kinds.
        reason = printable(" ".join(str(error)[:200].split())).rstrip(".")
        raise InputError(f"this is not valid {kind}: {reason}.") from None
