"""The text of an input file as keywords with their parameters and data lines, with included files in their places."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Floats, Ints, offsets_from_counts, unrolled
from octmesh.io.files.streams import decoded
from octmesh.io.meshes.parsing import FormatError, contents_of, numbers_in

MEMORY_PER_BYTE = 10
# A keyword line that ends in a comma goes on, unless that is a stray one before the data.
_CONTINUED = r".*,[ \t]*\n(?=[ \t]*(?:[A-Z][^\n=]*=|(?:GENERATE|INTERNAL|UNSORTED)\b))"
_KEYWORD = re.compile(rf"^[ \t]*\*((?:{_CONTINUED})*.*)\n?", re.MULTILINE | re.IGNORECASE)
_COMMENT = re.compile(r"^[ \t]*\*\*.*", re.MULTILINE)
_FIELD = re.compile(r'((?:[^,"]|"[^"]*"|")*)(?:,|$)')
_TRAILING_COMMAS = re.compile(r",[ \t,]*$", re.MULTILINE)
_ONLY_COMMAS = re.compile(r"^[ \t]*,[ \t,]*$", re.MULTILINE)
_BEFORE_BLANK_FIELD = re.compile(r"[,\n](?=[ \t]*,)")
_SHORTEST_ABBREVIATION = 3
_DEEPEST_INCLUDE = 20


class Lines(NamedTuple):
    """The numbers of the data lines that are not empty."""

    values: Floats
    counts: Ints

    def table(self, width: int) -> Floats:
        """A row for each line, cut or filled with zeros."""
        starts = offsets_from_counts(self.counts)[:-1]
        lines, places = unrolled(starts, starts + np.minimum(self.counts, width))
        table = np.zeros((len(self.counts), width))
        table[lines, places - starts[lines]] = self.values[places]
        return table


@dataclass
class Keyword:
    name: str  # In capitals and without spaces, as are the names of the parameters.
    parameters: dict[str, str]
    data: str
    place: str

    def get(self, parameter: str) -> str | None:
        """Its value, which is empty for a flag. A file may shorten the name."""
        for given, value in self.parameters.items():
            if len(given) >= _SHORTEST_ABBREVIATION and parameter.replace(" ", "").startswith(given):
                return value
        return None

    def has(self, parameter: str) -> bool:
        return self.get(parameter) is not None

    def required(self, parameter: str) -> str:
        if value := self.get(parameter):
            return value
        raise FormatError(f"{parameter}= is missing")

    def refuse(self, *parameters: str) -> None:
        for parameter in parameters:
            if self.has(parameter):
                raise unsupported(f"the parameter {parameter}")

    def rows(self) -> list[list[str]]:
        """The fields of each data line, as text."""
        return [fields_of(line) for line in self.data.split("\n") if line.strip()]

    def numbers(self, *, goes_by_lines: bool = False) -> Lines:
        """A blank field is zero. Where a line's meaning goes by its place, one of only commas is a line too."""
        text = _ONLY_COMMAS.sub("0", self.data) if goes_by_lines else self.data
        text = _BEFORE_BLANK_FIELD.sub(r"\g<0>0", "\n" + _TRAILING_COMMAS.sub("", text))
        data = text.upper().replace(",", " ").replace("D", "E").encode("ascii", "replace")
        characters = np.frombuffer(b" " + data + b"\n", np.uint8)
        is_space = characters <= ord(" ")
        word_starts = np.flatnonzero(is_space[:-1] & ~is_space[1:])
        counts = np.diff(np.searchsorted(word_starts, np.flatnonzero(characters == ord("\n"))), prepend=0)
        values = numbers_in(data)
        if len(values) != len(word_starts) or not np.isfinite(values).all():
            raise ValueError
        return Lines(values, counts[counts > 0])


def unsupported(what: str) -> FormatError:
    return FormatError(f"{what} is not supported", "export a flat file that lists all its nodes, elements and faces")


def fields_of(line: str) -> list[str]:
    fields = _FIELD.findall(line) if '"' in line else line.split(",")
    return [field.strip().replace('"', "") for field in fields]


def read_keywords(text: str, path: Path) -> list[Keyword]:
    keywords = [Keyword("HEADING", {}, "", "line 1")]  # It takes whatever comes before the first keyword.
    _extend(keywords, text, [path])
    return keywords


def _extend(keywords: list[Keyword], text: str, files: list[Path]) -> None:
    """`files` ends with the text's own, after those that include it. Data lines may run on from file to file."""
    leading_data, *pieces = _KEYWORD.split(_COMMENT.sub("", text))
    keywords[-1].data += leading_data
    line = 1 + leading_data.count("\n")
    for header, data in zip(pieces[::2], pieces[1::2], strict=True):
        name, *settings = fields_of(header.replace("\n", ""))
        pairs = (setting.partition("=") for setting in settings)
        parameters = {_squeezed(parameter): value.strip() for parameter, _, value in pairs}
        place = f"line {line:,} of {files[-1].name}" if len(files) > 1 else f"line {line:,}"
        keyword = Keyword(_squeezed(name), parameters, "", place)
        line += 1 + header.count("\n") + data.count("\n")
        is_include = keyword.name.startswith("INC") and "INCLUDE".startswith(keyword.name)
        if not is_include:
            keywords.append(keyword)
        if is_include or (keyword.name in ("NODE", "ELEMENT") and keyword.has("INPUT")):
            file = _included_file(keyword, files)
            _extend(keywords, decoded(contents_of(str(file), MEMORY_PER_BYTE)) + "\n", [*files, file])
        keywords[-1].data += data


def _included_file(keyword: Keyword, files: list[Path]) -> Path:
    """Abaqus looks in the job's folder, and other programs beside the file that has the keyword."""
    where = f"at *{keyword.name}, {keyword.place}"
    if len(files) > _DEEPEST_INCLUDE:
        raise FormatError(f"{where}, files include each other without end", "remove that line")
    name = (keyword.get("INPUT") or "").replace("\\", "/")
    for including in (files[0], files[-1]):
        if (file := including.absolute().parent / name).is_file():
            return file
    raise FormatError(f"{where}, there is no file {name!r}", "put it beside this one, or remove that line")


def _squeezed(name: str) -> str:
    return "".join(name.upper().split())
