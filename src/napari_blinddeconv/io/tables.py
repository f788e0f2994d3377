"""A table of numbers from a CSV file."""

import csv
import re
from pathlib import Path

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import Array

# A row has at least two cells, and so is no title, comment or empty line.
_ROW = r"(?!#|sep=).*[^,;\s].*[,;\t].*[^,;\s]"


def read_columns(path: Path) -> dict[str, Array]:
    """By name. A column that holds anything but numbers is left out."""
    try:
        lines = [line for line in path.read_text("utf-8-sig", "replace").splitlines() if re.match(_ROW, line)]
        rows = list(csv.reader(lines, delimiter=max(",;\t", key=lines[0].count) if lines else ","))
    except csv.Error as error:
        raise InputError(f"{path} is no CSV table: {error}. Save it as CSV, with the names in its first row.") from None
    if len(rows) < 2:
        raise InputError(f"{path} has no rows under its names. Save it as CSV, with the names in its first row.")
    columns = {}
    for number, name in enumerate(rows[0]):
        try:
            columns[name.strip()] = np.array([float(row[number].replace(",", ".")) for row in rows[1:]])
        except (ValueError, IndexError):
            continue
    return columns
