"""Reading the nodes and elements of an Abaqus input file, as Gmsh, Cubit and Abaqus write it for one part."""

import re

import numpy as np

from octmesh.base.arrays import Floats
from octmesh.formats import elements
from octmesh.formats.elements import Block, Elements, FormatError
from octmesh.formats.streams import decoded

_KEYWORD = re.compile(r"^[ \t]*\*(?!\*)((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z]))*.*)\n?", re.MULTILINE)
_COMMENT = re.compile(r"^[ \t]*\*\*.*", re.MULTILINE)
# A type's name has its family and then its number of nodes, between letters for the physics.
_SOLID = re.compile(r"(?:[A-Z]*3D|SC)(\d+)")
_LINE = re.compile(r"(?:T[23]D|R2D|RB[23]D|DC1D|CONN[23]D)([23])|(?:B|PIPE)[23]([12])")
_SHEET = re.compile(r"(?:CPEG|CPE|CPS|[A-Z]*AX|[A-Z]*2D|M3D|R3D|SFM3D|STRI|D?S)(\d)")
_SOLIDS = {4: elements.TETRAHEDRON, 10: elements.TETRAHEDRON, 5: elements.PYRAMID, 6: elements.PRISM}
_SOLIDS |= {15: elements.PRISM, 8: elements.HEXAHEDRON, 20: elements.HEXAHEDRON, 27: elements.HEXAHEDRON}


def is_abaqus(data: bytes) -> bool:
    return re.search(r"^\s*\*\s*node\s*(,|$)", decoded(data), re.IGNORECASE | re.MULTILINE) is not None


def parse(data: bytes) -> Elements:
    text, found, instances = _COMMENT.sub("", decoded(data)), Elements(), 0
    keywords = list(_KEYWORD.finditer(text))
    for keyword, stop in zip(keywords, [*(later.start() for later in keywords[1:]), len(text)], strict=True):
        name, *settings = "".join(keyword[1].upper().split()).split(",")
        options = dict(setting.partition("=")[::2] for setting in settings)
        body = text[keyword.end() : stop]
        try:
            instances += name == "INSTANCE"
            if name == "INSTANCE" and (instances > 1 or _numbers(body).any()):
                raise FormatError("it places parts as instances, which needs a flat file")
            if name in ("INCLUDE", "NGEN", "ELGEN") or (name in ("NODE", "ELEMENT") and "INPUT" in options):
                raise FormatError("it generates or includes part of the mesh, which needs a flat file")
            if name == "NODE" and body.strip():
                if options.get("SYSTEM", "R") != "R":
                    raise FormatError("its nodes are not in Cartesian coordinates")
                records = _rows(body, len(_numbers(body.strip().partition("\n")[0])), by_line=True)
                found.node_numbers.append(records[:, 0].astype(np.int64))
                found.points.append(np.pad(records[:, 1:4], ((0, 0), (0, max(0, 4 - records.shape[1])))))
            elif name == "ELEMENT":
                shape, nodes = _type(options.get("TYPE", ""))
                rows = _rows(body, 1 + nodes, by_line=False).astype(np.int64)
                found.blocks.append(Block(shape, rows[:, 0], rows[:, 1:]))
        except (FormatError, ValueError) as error:
            cause = error if isinstance(error, FormatError) else "its numbers are malformed"
            raise FormatError(f"at *{name}, line {text.count(chr(10), 0, keyword.start()) + 1:,}, {cause}") from None
    return found


def _numbers(body: str) -> Floats:
    words = body.upper().replace(",", " ").replace("D", "E")
    return np.fromstring(words, sep=" ") if words.strip() else np.empty(0)


def _rows(body: str, width: int, *, by_line: bool) -> Floats:
    values = _numbers(body)
    if len(values) % width or (by_line and len(values) != width * len(re.findall(r"\S.*", body))):
        raise FormatError(f"not every row has {width} numbers")
    return values.reshape(-1, width)


def _type(name: str) -> tuple[elements.Shape, int]:
    if line := _LINE.match(name):
        return elements.LINE, int(line[1] or int(line[2]) + 1)
    if (sheet := _SHEET.match(name)) and sheet[1] in "34689":
        return elements.TRIANGLE if sheet[1] in "36" else elements.QUADRILATERAL, int(sheet[1])
    if (solid := _SOLID.match(name)) and int(solid[1]) in _SOLIDS:
        return _SOLIDS[int(solid[1])], int(solid[1])
    raise FormatError(f"the element type {name!r} is unknown")
