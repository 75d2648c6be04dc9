"""GraphML, as OSMnx and NetworkX save it: a table of edges, with a table of nodes beside it."""

from pathlib import Path
from typing import Any
from xml.parsers import expat

from kclust_jax import checks
from kclust_jax.io.formats import guards
from kclust_jax.io.formats.columns import Columns, columns_of
from kclust_jax.io.text import FileError

BYTES_PER_BYTE = 10
"""The memory that the rows take, at most, for each byte of XML."""

_ENDS = {"node": ("id",), "edge": ("source", "target")}


class _Reader:
    """Gathers a row for each node and edge, and one for the graph, as expat meets them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: dict[str, list[dict[str, str]]] = {"graph": [], "node": [], "edge": []}
        self.directed: list[bool] = []
        self._edge_default = False
        self._keys: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {tag: {} for tag in self.rows}
        self._open: list[tuple[str, dict[str, str]]] = []
        self._text: list[str] = []

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        if not self._open and tag != "graphml":
            message = f"this XML is {tag[:40]}, and not GraphML; save it as GeoPackage or CSV"
            raise FileError(self.path, message)
        if len(self._open) == guards.DEEPEST:
            raise guards.too_deep(self.path, "the XML")
        if tag == "hyperedge" or (tag == "graph" and self.rows[tag]):
            raise FileError(self.path, "GraphML must hold one graph, with no hyperedges")
        self._open.append((tag, attributes))
        self._text.clear()
        if tag == "key":
            self._keys[attributes["id"]] = attributes.get("attr.name", attributes["id"])
        elif tag in self.rows:
            self.rows[tag].append({end: attributes[end] for end in _ENDS.get(tag, ())})
            if tag == "graph":
                self._edge_default = attributes.get("edgedefault") == "directed"
            elif tag == "edge":
                own = attributes.get("directed")
                self.directed.append(self._edge_default if own is None else own in ("true", "1"))

    def end(self, _: str) -> None:
        tag, attributes = self._open.pop()
        owner, about = self._open[-1] if self._open else ("", {})
        if tag == "data" and owner in self.rows:
            self.rows[owner][-1].setdefault(self._keys[attributes["key"]], "".join(self._text))
        elif tag == "default" and owner == "key":
            for kind, defaults in self._defaults.items():
                if about.get("for", "all") in (kind, "all"):
                    defaults[self._keys[about["id"]]] = "".join(self._text)

    def refuse_entity(self, *_: Any) -> None:
        raise FileError(self.path, "the XML defines entities, which can grow without bound")

    def read(self, text: bytes) -> None:
        parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self.start, self.end
        parser.CharacterDataHandler = self._text.append
        parser.EntityDeclHandler = parser.AttlistDeclHandler = self.refuse_entity
        parser.Parse(text, True)

    def table(self, tag: str) -> Columns:
        rows, defaults = self.rows[tag], self._defaults[tag]
        guards.require_unpackable(self.path, 100 * len(defaults) * len(rows), len(rows))
        rows = [row | {k: v for k, v in defaults.items() if k not in row} for row in rows]
        return Columns(self.path, columns_of(self.path, rows), f"of GraphML {tag}s")


def open_graphml(path: Path, text: bytes) -> Columns:
    """The edges, whose first two columns are their ends."""
    checks.require_memory(BYTES_PER_BYTE * len(text), f"Reading {path}", "Save its edges as CSV.")
    reader = _Reader(path)
    with guards.damage(path, "GraphML file"):
        reader.read(text)
    if not reader.rows["edge"]:
        raise FileError(path, "the graph has no edges")
    if any(reader.directed):  # among one-way edges, a two-way one counts once for each way
        rows = reader.rows["edge"]
        two_way = [row for row, one in zip(rows, reader.directed, strict=True) if not one]
        rows += [row | {"source": row["target"], "target": row["source"]} for row in two_way]
    edges = reader.table("edge")
    edges.kind, edges.directed = "edges", any(reader.directed)
    if reader.rows["node"]:
        edges.nodes = reader.table("node")
        edges.nodes.crs = next((row.get("crs") for row in reader.rows["graph"]), None)
    return edges
