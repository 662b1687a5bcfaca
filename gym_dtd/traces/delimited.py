"""A CSV file, or a bare column of numbers, as a table."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from gym_dtd.traces import limits
from gym_dtd.traces.layout import Layout
from gym_dtd.traces.records import Records, scan
from gym_dtd.traces.table import Cells
from gym_dtd.traces.wording import counted, quote


class DelimitedTable:
    def __init__(self, data: bytes, layout: Layout, notes: list[str]) -> None:
        self.outline = layout.outline
        self._data = data
        self._layout = layout
        self._notes = notes

    def read(self, indices: list[int]) -> list[Cells]:
        frames = []
        for first_line, block, records in self._blocks():
            self._check_widths(block, records, first_line, max(indices) + 1)
            frames.append(
                self._parse(block, records, sorted(set(indices))).with_columns(
                    line=pl.Series(records.lines + first_line, dtype=pl.UInt32),
                    empty=pl.Series(records.empty),
                )
            )
        rows = self._without_empty_rows(pl.concat(frames, rechunk=False))
        return [Cells(self.outline.names[i], rows[str(i)], rows["line"]) for i in indices]

    def _blocks(self) -> Iterator[tuple[int, bytes, Records]]:
        start, end = self._layout.body.start, self._layout.body.stop
        line = self._layout.first_line
        spanning = []
        while start < end:
            stop = start + limits.BLOCK_BYTES
            stop = end if stop >= end else self._data.rfind(b"\n", start, stop)
            if stop < 0:
                raise ValueError(
                    f"Line {line} is longer than the limit of {limits.BLOCK_BYTES:,} bytes."
                )
            block = self._data[start:stop] + b"\n"
            records = scan(block, self._layout.separator)
            yield line, block[: records.size], records
            heights = np.diff(records.lines, append=records.line_count)
            spanning.append(records.lines[heights > 1] + line)
            start += records.size
            line += records.line_count
        if len(lines := np.concatenate(spanning)):
            self._notes.append(
                f"Quoted text runs over several lines in {counted(len(lines), 'row')}, "
                f"first at line {lines[0]}."
            )

    def _check_widths(self, block: bytes, records: Records, first_line: int, needed: int) -> None:
        width = len(self.outline.names)
        fewest = min(width, max(needed, self._layout.fewest_fields))
        ragged = ((records.fields > width) | (records.fields < fewest)) & ~records.empty
        if ragged.any():
            row = ragged.argmax()
            text = block[records.starts[row] :].partition(b"\n")[0].decode()
            remedy = (
                "Put quotes around any value that contains the separator."
                if records.fields[row] > width
                else "Complete the line or remove it."
            )
            raise ValueError(
                f"Line {first_line + records.lines[row]}: {quote(text)} has "
                f"{counted(records.fields[row], 'field')}, but the table has {width}. {remedy}"
            )

    def _parse(self, block: bytes, records: Records, indices: list[int]) -> pl.DataFrame:
        header = self._layout.separator.join(map(str, range(len(self.outline.names))))
        frame = pl.read_csv(
            f"{header}\n".encode() + block,
            columns=indices,
            separator=self._layout.separator,
            quote_char='"' if records.quoted else None,
            infer_schema=False,
            truncate_ragged_lines=True,  # Only empty rows can still be too long.
        )
        text = pl.all().fill_null("").str.strip_chars()
        if not records.quoted and b'"' in block:
            text = text.str.replace(r'^"\s*(.*?)\s*"$', "$1")
        return frame.select(text)

    def _without_empty_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        empty = rows["line"].filter(rows["empty"])
        if empty.is_empty():
            return rows
        self._notes.append(f"Skipped {counted(len(empty), 'empty row')}, first at line {empty[0]}.")
        return rows.filter(~pl.col("empty"))
