"""A user's table: its columns by name or role, and their cells with nothing dropped unsaid."""

import re
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._errors import InputError
from .._limits import check_limit
from . import _names
from ._cutting import is_datum, plain_blocks
from ._dates import looks_like_time
from ._files import Source, read_bytes
from ._layout import COMMENT, FOOTER, find_layout, trimmed
from ._numbers import decimal_marks, looks_like_number
from ._spelling import Column, Spelling, option, plural, quote, tidy

_FOOTER_ROWS = 30
#: About what a cell costs at the peak of reading, as text and as numbers.
_CELL_BYTES = 130


class Table:
    """The header and first rows of a file. `read` then takes only the columns that are needed."""

    def __init__(self, path: Source, spelling: Spelling) -> None:
        self.notes: list[str] = []
        self.spelling = spelling
        self._layout = layout = find_layout(read_bytes(path), spelling, self.notes)
        self.delimiter = layout.delimiter
        self.headed = layout.header is not None
        self.names = self._header_names() if self.headed else [""] * max(map(len, layout.body))
        self.decimal_marks = decimal_marks([cell for row in layout.body for cell in row])
        skipped = [line for line, _ in layout.sample if line < layout.first_line]
        if layout.header and layout.header[0] in skipped:
            skipped.remove(layout.header[0])
        self._note_lines(skipped, "of titles or units")

    def title(self, index: int) -> str:
        """A column as messages name it: by its name in quotes, or else by its number."""
        name = self.names[index]
        return quote(name) if name and self.names.count(name) == 1 else str(index + 1)

    def sample(self, index: int) -> list[str]:
        """A column's cells in the first rows, without the missing ones."""
        cells = (row[index] for row in self._layout.body if index < len(row))
        return [cell for cell in cells if cell.lower() not in self._layout.marks]

    def head(self, index: int) -> Column:
        """A column's first cells, for a trial reading that leaves no notes."""
        cells = [row[index] if index < len(row) else "" for row in self._layout.body]
        lines = [line for line, _ in self._layout.sample[-len(cells) :]]
        return Column(self.title(index), cells, lines, self.spelling)

    def holds(self, index: int, test: Callable[[str], bool]) -> bool:
        """Whether most of a column's first cells pass a test."""
        cells = self.sample(index)
        return 2 * sum(map(test, cells)) > len(cells)

    def holds_numbers(self, index: int) -> bool:
        """Whether a column is one of numbers."""
        return self.holds(index, looks_like_number) and not self.holds(index, looks_like_time)

    def is_row_number(self, index: int) -> bool:
        """Whether a column only counts the rows, as pandas and R write one."""
        cells = self.sample(index)
        counts = any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))
        unnamed = _names.is_called(self.names[index], {"", "index", "row", "rownames", "unnamed0"})
        return counts and unnamed and self.headed and len(self.names) > 1

    def find(self, role: str, given: str | int) -> int:
        """The column that the user chose, by name or by its number from 1."""
        wanted = tidy(str(given))
        for form in (str, str.casefold, _names.words):
            found = [i for i, name in enumerate(self.names) if name and form(name) == form(wanted)]
            if found and form(wanted) and isinstance(given, str):
                return self.only(role, found)
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(f"{option(role)} names no column: {given!r}. {self.listing()}")

    def only(self, role: str, candidates: Sequence[int]) -> int:
        """The one candidate for a role."""
        if len(candidates) > 1:
            line = self._layout.header[0] if self._layout.header else self._layout.first_line
            raise InputError(
                f"line {line}: the {role} could be in column {self._titles(candidates, ' or ')}. "
                f"Choose with {option(role)}"
            )
        if not candidates:
            raise InputError(
                f"no column holds the {role}. {self.listing()}; choose with {option(role)}"
            )
        return candidates[0]

    def listing(self) -> str:
        """A sentence that lists the columns."""
        return f"The columns are {self._titles(range(len(self.names)), ', ')}"

    def read(self, indices: Sequence[int]) -> list[Column]:
        """All the cells of some columns."""
        layout, width = self._layout, len(self.names)
        rows = max(layout.text.count(b"\n"), layout.text.count(b"\r"))
        check_limit("array_bytes", _CELL_BYTES * rows * len(indices), f"reading {rows:,} lines")
        header = layout.header[1] if layout.header else []
        # A row that starts with none of these needs no closer look.
        unusual = {"", " ", "\t", "\xa0", "\ufeff", "#", "/", "%", "`", "~"}
        header_start = header[0] if header else None
        columns: list[tuple[int, list[str]]] = [(index, []) for index in indices]
        lines, odd = array("q"), _OddRows()
        last: deque[list[str]] = deque(maxlen=_FOOTER_ROWS)
        first = layout.first_line
        for block in plain_blocks(layout.text, self.delimiter or "", first, width, header_start):
            for index, cells in columns:
                cells += block[index::width]
            lines.frombytes((first + len(lines) + np.arange(len(block) // width)).tobytes())
        for line, row in layout.records(first + len(lines)):
            if len(row) != width or row[0][:1] in unusual or row[0] == header_start:
                if self._skips(line, row, header, odd):
                    continue
                row = row + [""] * (width - len(row))
            lines.append(line)
            last.append(row)
            for index, cells in columns:
                cells.append(row[index])
        footer = self._footer_length(last, len(lines))
        self._note_lines(lines[len(lines) - footer :], "of totals or notes at the end")
        del lines[len(lines) - footer :]
        for _, cells in columns:
            del cells[len(lines) :]
        if not lines:
            raise InputError("the file has no rows of data")
        self._report(odd, lines[-1])
        return [
            Column(self.title(i), cells, lines, self.spelling, self.notes) for i, cells in columns
        ]

    def _skips(self, line: int, row: list[str], header: list[str], odd: "_OddRows") -> bool:
        """Whether a row holds no data. Whatever is odd about it is recorded."""
        cells, width = trimmed(row), len(self.names)
        if not cells:
            if width == 1 and row == [""]:
                return False  # A missing value in quotes, which is how pandas writes one.
            odd.empty.append(line)
        elif COMMENT.match(cells[0]) and not self._is_numbered_subject(cells):
            odd.comments.append(line)
        elif cells == header:
            odd.headers.append(line)
        else:
            if len(cells) > width or (len(row) < width and self._layout.by_spaces and width > 2):
                odd.misfit = odd.misfit or (line, len(cells))
            elif len(row) < width and self.delimiter is not None:
                odd.short.append(line)
            return False
        return True

    def _is_numbered_subject(self, cells: list[str]) -> bool:
        return bool(re.fullmatch(r"#\w+", cells[0])) and self._layout.is_whole_row(cells)

    def _footer_length(self, last: Iterable[list[str]], rows: int) -> int:
        length = 0
        for row in reversed(list(last)):
            cells = [cell for cell in trimmed(row) if cell.lower() not in self._layout.marks]
            prose = len(self.names) > 1 and not any(map(is_datum, cells))
            if not cells or length == rows or not (prose or FOOTER.match(cells[0])):
                break
            length += 1
        return length

    def _report(self, odd: "_OddRows", last_line: int) -> None:
        if odd.misfit and odd.misfit[0] <= last_line:
            line, cells = odd.misfit
            raise InputError(
                f"line {line} has {plural(cells, 'cell')}, but the table has "
                f"{plural(len(self.names), 'column')}. Mark each missing cell, put quotes around "
                f"any that holds the delimiter, or give {option('delimiter')}"
            )
        self._note_lines(odd.comments, "of comments")
        self._note_lines(odd.headers, "with the header again")
        first = self._layout.first_line
        self._note_lines([n for n in odd.empty if first <= n < last_line], "with nothing in it")
        if short := [line for line in odd.short if line <= last_line]:
            self.notes.append(
                f"{plural(len(short), 'line')} ended early, from line {short[0]}; the cells left "
                "out count as missing."
            )

    def _header_names(self) -> list[str]:
        layout = self._layout
        line, names = layout.header or (0, [])
        rows = enumerate(layout.body, 1)
        if all(len(row) == len(names) + 1 and row[0] == str(number) for number, row in rows):
            return ["", *names]  # R leaves its row names out of the header.
        for other, units in layout.sample:
            if line < other < layout.first_line and len(units) <= len(names):
                bare = [unit.strip("()[]") for unit in units] + [""] * len(names)
                names = [
                    f"{name} ({unit})" if any(map(str.isalpha, unit)) or unit == "%" else name
                    for name, unit in zip(names, bare, strict=False)
                ]
                break
        return names

    def _titles(self, indices: Sequence[int], joint: str) -> str:
        return joint.join(map(self.title, indices[:12])) + (", ..." if len(indices) > 12 else "")

    def _note_lines(self, lines: Sequence[int], kind: str) -> None:
        if lines:
            where = ", ".join(map(str, lines[:4])) + (", ..." if len(lines) > 4 else "")
            self.notes.append(f"Skipped {plural(len(lines), 'line')} {kind} ({where}).")


class _OddRows:
    """The lines of a table that are not plain rows of data."""

    def __init__(self) -> None:
        self.empty, self.comments = array("q"), array("q")
        self.headers, self.short = array("q"), array("q")
        self.misfit: tuple[int, int] | None = None
