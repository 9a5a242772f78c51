"""The cells of an .xlsx sheet whose formulas give no value, and that read as blank or as 0."""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree


@dataclass
class FormulaCells:
    """Each list holds references such as C2."""

    not_computed: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    """Errors such as #DIV/0!, but not #N/A, which means missing."""


def formula_cells(content: bytes, sheet: str) -> FormulaCells:
    found = FormulaCells()
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return found
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return found
        book = archive.read("xl/workbook.xml")
        cells = archive.read(_path_of(sheet, book, archive))
    if not re.search(rb'<(\w+:)?f[ >/]|\bt="e"', cells):
        return found
    results = {}
    for _, element in ElementTree.iterparse(io.BytesIO(cells)):
        if element.tag.endswith("}c"):
            reference, value = element.get("r", "?"), element.findtext("{*}v")
            if element.get("t") == "e" and value not in ("#N/A", "#NULL!"):
                found.errors.append(reference)
            elif element.find("{*}f") is not None and (value or element.get("t") != "str"):
                results[reference] = value or ""
            element.clear()
    # A program that cannot compute writes no value, or 0, and asks Excel to compute on opening.
    asks_to_compute = re.search(rb'fullCalcOnLoad="(1|true)"', book)
    placeholders = ("", "0") if asks_to_compute and set(results.values()) <= {"", "0"} else ("",)
    found.not_computed = [cell for cell, value in results.items() if value in placeholders]
    return found


def position_of(reference: str) -> tuple[int, int] | None:
    """Return the row and the column of a reference such as C2, from 0."""
    if not (match := re.fullmatch(r"([A-Z]+)(\d+)", reference)):
        return None
    column = sum((ord(letter) - ord("@")) * 26**k for k, letter in enumerate(match[1][::-1]))
    return int(match[2]) - 1, column - 1


def _path_of(sheet: str, book: bytes, archive: zipfile.ZipFile) -> str:
    entries = ElementTree.fromstring(book).iterfind(".//{*}sheet")
    entry = next(one for one in entries if one.get("name") == sheet)
    key = next(value for name, value in entry.attrib.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.get("Target", "") for link in links if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
