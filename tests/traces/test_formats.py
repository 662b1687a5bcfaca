"""One table gives the same work as Parquet, JSON, a workbook or an archive, within the limits."""

import gzip
import io
import json
import re
import tarfile
import zipfile
from datetime import UTC, datetime, time, timedelta

import numpy as np
import openpyxl
import polars as pl
import pytest

from gym_dtd.traces import limits, read_trace

TIMES = [datetime(2024, 1, 31, 23, 55) + timedelta(minutes=5 * k) for k in range(4)]
WORK = [3, 1.234, 1200, 1.25e-13]
FRAME = pl.DataFrame({"time": TIMES, "load": WORK}, strict=False)
ROWS = [["time", "load"], *zip(TIMES, WORK, strict=True)]
CSV = FRAME.write_csv().encode()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "trace").write_bytes(content)
        return read_trace(tmp_path / "trace", **options)

    return read


def parquet(frame):
    frame.write_parquet(file := io.BytesIO())
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def understated(book):
    """The workbook of a writer that declares one cell, whatever it holds."""
    archive = zipfile.ZipFile(io.BytesIO(book))
    parts = {name: archive.read(name) for name in archive.namelist()}
    return zipped({k: re.sub(rb'ref="A1:\w+"', b'ref="A1"', part) for k, part in parts.items()})


RECORDS = [{"time": str(t), "load": n, "tags": ["a"], "by": {"id": 1}} for t, n in ROWS[1:]]
FORMS = {
    "parquet": parquet(FRAME),
    "parquet with a zone": parquet(FRAME.with_columns(pl.col("time").dt.convert_time_zone("CET"))),
    "parquet with other types": parquet(FRAME.with_columns(a=[1], b=b"\xff", c=timedelta(1))),
    "json lines": "\n".join(map(json.dumps, RECORDS)).encode(),
    "json lines from Windows": "\r\n".join(map(json.dumps, RECORDS)).encode("utf-16"),
    "json lines with epoch times": "".join(
        json.dumps({"ts": t.replace(tzinfo=UTC).timestamp(), "load": n}) + "\n\n"
        for t, n in ROWS[1:]
    ).encode(),
    "json array": json.dumps(RECORDS, indent=1).encode(),
    "xlsx": workbook(load=ROWS),
    "xlsx with date and clock apart": workbook(
        load=[["day", "clock", "load"], *([t.date(), t.time(), n] for t, n in ROWS[1:])]
    ),
    "xlsx with a wrong size": understated(workbook(load=ROWS)),
    "zip": zipped({"a/": "", "a/x.csv": CSV, "__MACOSX/a/._x.csv": "?", "Readme.txt": "?"}),
    "zip of xlsx": zipped({"x.xlsx": workbook(load=ROWS)}),
    "tar": tarred({"./x.csv": CSV, "./.DS_Store": b"?"}),
    "tar.gz of parquet": gzip.compress(tarred({"x": parquet(FRAME)})),
}


@pytest.mark.parametrize("name", FORMS)
def test_same_table_in_another_format(read, name):
    trace = read(FORMS[name])
    assert (trace.work.tolist(), trace.column, trace.notes) == (WORK, "load", ())
    assert (trace.times == np.array(TIMES, "datetime64[ns]")).all()


@pytest.mark.parametrize("name", ["parquet", "json lines", "xlsx", "zip", "tar.gz of parquet"])
def test_a_file_cut_short_is_refused(read, name):
    with pytest.raises(ValueError, match="damaged"):
        read(FORMS[name][:-30])


def test_a_workbook_is_read_as_its_export_would_be(read):
    trace = read(workbook(about=[["Made by us"]], load=[["Report"], [], *ROWS, ["Total", 1204]]))
    assert trace.work.tolist() == WORK
    assert re.search("only 'load' was read.* above the data.* line 8 below", " ".join(trace.notes))
    assert read(workbook(load=[[5], [1.234], [7]])).work.tolist() == [5, 1.234, 7]


REFUSED = {
    "'a.csv', 'b.csv'. Unpack": zipped({"a.csv": CSV, "b.csv": CSV}),
    "holds no table": tarred({"README": b"?"}),
    "The trace is empty": workbook(),
    "trace is empty": parquet(FRAME.clear()),
    "Line 6: '-1' in column 'load' is negative": workbook(load=[*ROWS, [TIMES[0], -1]]),
    "Line 6: .* only one of them has a date": workbook(load=[*ROWS, [time(1), 1]]),
    "Row 2: '' in column 'n' is a missing": b'{"n": 1}\n{"m": "a"}\n',
    "Row 1: '' in column 'n' is a missing": b'{"n": NaN}\n{"n": 1}\n',
    "Row 2: '1,234' .* three decimals": b'{"n": "5"}\n{"n": "1,234"}\n',
    "Row 601: 'many'": b'{"n": 1}\n' * 600 + b'{"n": "many"}\n',
    "'load' is empty": parquet(FRAME.with_columns(load=None)),
    "not a table": b"[[1, 2], [3]]",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


LONG, WIDE = pl.DataFrame({"n": [1] * 120}), pl.DataFrame({str(k): [1] for k in range(120)})
WORDY = pl.DataFrame({"n": ["1" + " " * 999] * 100})
WRITERS = {
    "parquet": parquet,
    "json": lambda frame: frame.write_ndjson().encode(),
    "xlsx": lambda frame: workbook(load=[frame.columns, *frame.rows()]),
    "zip": lambda frame: zipped({"x": frame.write_csv()}),
    "tar": lambda frame: gzip.compress(tarred({"x": frame.write_csv().encode()})),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("what", "limit", "frame"),
    [("rows", 100, LONG), ("columns", 100, WIDE), ("bytes", 50_000, WORDY)],
)
def test_limits_hold_for_every_format(read, monkeypatch, name, what, limit, frame):
    content = WRITERS[name](frame)
    assert read(content, column="1").work.sum() == len(frame)
    monkeypatch.setattr(limits, f"MAX_{what.upper()}", limit)
    with pytest.raises(ValueError, match=f"more than {limit:,} {what}"):
        read(content, column="1")
