"""Read the dates and numbers of a market file, whatever program saved it last."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from cfmv.datasets.exchanges import local_days
from cfmv.reading.cells import Cell, Column, Row, is_missing
from cfmv.reading.dates import Date, parse_date, settle_dates
from cfmv.reading.layout import check_units, split_columns, without_footer
from cfmv.reading.month_names import english_dates
from cfmv.reading.numbers import Number, find_decimal, parse_number, settle_numbers

_DATE_NAMES = {"date", "dates", "observationdate", "datetime", "timestamp", "month", "period"}
_DATE_NAMES |= {"caldt", "mthcaldt", "dlycaldt", "datadate"}  # CRSP's and Compustat's
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


def key(name: Cell) -> str:
    """Reduce a name so that "Adj Close", "adj_close" and "Adj. Close*" agree."""
    letters = unicodedata.normalize("NFKD", str(name)).lower().replace("ı", "i")
    return re.sub(r"[\W_]", "", letters)


def in_english(rows: list[Row]) -> list[Row]:
    """Translate the month names in a file's dates."""
    english = english_dates(cell for row in rows for cell in row.cells)
    if not english:
        return rows
    return [Row(line, [english.get(cell, cell) for cell in cells]) for line, cells in rows]


def find_names(rows: list[Row]) -> int:
    """Return the position of the row that names the date column, or else precedes the dates."""
    named = [
        position
        for position, row in enumerate(rows[:50])
        if _DATE_NAMES & set(map(key, row.cells)) and not any(map(market_date, row.cells))
    ]
    if named:
        return named[-1]
    for position, row in enumerate(rows[:50]):
        following = rows[min(position + 1, len(rows) - 1)].cells
        pairs = enumerate(zip(row.cells, following, strict=False))
        dated = [place for place, pair in pairs if all(map(market_date, pair))]
        if not dated or not any(map(parse_number, row.cells)):
            continue
        if position == 0:
            break
        # A row of units, or a latest quote, may stand between the names and the dates.
        above = rows[position - 1]
        has_name = any(str(cell)[:1].isalpha() for cell in above.cells[dated[0] : dated[0] + 1])
        is_fuller = position > 1 and _distinct(rows[position - 2]) >= max(3, _distinct(above))
        return position - 2 if is_fuller and not has_name else position - 1
    raise ValueError(
        "No column of dates was found. Write them as 2024-01-31, with the name 'Date' above them."
    )


def _distinct(row: Row) -> int:
    return len(set(row.cells) - {""})


def stamped_columns(
    header: Row, body: list[Row], day_first: bool | None
) -> tuple[pd.DataFrame, list[Column]]:
    """Split a table into its time stamps (``clock`` and ``offset``) and its other columns."""
    if not body:
        raise ValueError(
            "There are names but no data, as a failed download leaves. Download it again."
        )
    check_units(body, "Delete line {}.")
    columns = split_columns(header, without_footer(body))

    def likeness(column: Column) -> tuple[bool, bool, bool, int]:
        # A price or a code can pass for a serial number, so spelt-out dates go first.
        first = str(column.cells[0])
        is_dated = _mostly_dates(column.cells[:20])
        is_named = key(column.name) in _DATE_NAMES
        has_days = is_dated and len({str(cell) for cell in column.cells}) > 1
        return (
            is_named and is_dated,
            has_days,
            is_named or not parse_number(first),
            is_dated * len(first),
        )

    column = max(columns, key=likeness)
    dates = {}
    for cell in dict.fromkeys(column.cells):
        if (date := market_date(cell)) is None:
            raise ValueError(
                f"{column.locate(cell)}, which is not a date. Write it as 2024-01-31, or delete "
                "the row if it holds units or notes."
            )
        dates[cell] = date
    values = settle_dates(
        column, dates, _order_of_months(dates) if day_first is None else day_first
    )
    stamps = {
        "clock": pd.DatetimeIndex([values[cell] for cell in column.cells]),
        "offset": pd.TimedeltaIndex([dates[cell].utc_offset for cell in column.cells]),
    }
    return pd.DataFrame(stamps), [other for other in columns if other is not column]


def _mostly_dates(cells: list[Cell]) -> bool:
    return 2 * sum(market_date(cell) is not None for cell in cells) > len(cells)


def market_date(cell: Cell) -> Date | None:
    """Read a date, also as 202401, 20240131, Jan-24, a spreadsheet's serial or Unix time."""
    return _market_date(str(cell))


@lru_cache(maxsize=2**14)  # The files of a folder share their days. This holds 60 years of them.
def _market_date(text: str) -> Date | None:
    text = re.sub(r"^(\d{5,8})[.,]0+$", r"\1", text)
    if re.fullmatch(r"\d{5}", text):
        text = str(_SPREADSHEET_EPOCH + datetime.timedelta(days=int(text)))
    elif re.fullmatch(r"\d{6}(\d\d)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:] or 1}"
    elif re.fullmatch(r"\d{9,10}(\d{3})?", text):
        text = str(pd.Timestamp(int(text), unit="s" if len(text) < 11 else "ms", tz="UTC"))
    elif re.fullmatch(r"[A-Za-z]{3}-\d\d", text):
        text = f"1-{text}"
    return parse_date(text)


def without_remarks(columns: list[Column]) -> list[Column]:
    """Leave out the columns that hold words and not a single number."""
    return [
        column
        for column in columns
        if any(map(parse_number, column.cells)) or all(map(is_missing, column.cells))
    ]


def read_numbers(
    header: Row, body: list[Row], day_first: bool | None, decimal: str | None, sep: str | None
) -> pd.DataFrame:
    """Read a table's columns of numbers in order of date; see ``number_table``."""
    stamps, columns = stamped_columns(header, body, day_first)
    table = number_table(without_remarks(columns), decimal, sep)
    frame = by_day(table.reindex(stamps.index), local_days(stamps))
    frame.attrs = table.attrs
    return frame


def number_table(
    columns: list[Column], decimal: str | None, sep: str | None, witnesses: Sequence[Column] = ()
) -> pd.DataFrame:
    """Read numbers as printed: 1.5% is 1.5, like a 1.5 without the sign.

    ``attrs["percent"]`` lists the columns that carried the sign. The ``witnesses`` are other
    columns, which may show the decimal mark if these do not.
    """
    parsed = [(column, _parse(column)) for column in columns]
    evidence = parsed
    if not any(None in number[:2] for _, numbers in parsed for number in numbers.values()):
        seen = [(c, {x: n for x in c.cells[:200] if (n := parse_number(x))}) for c in witnesses]
        evidence = parsed + [
            (c, {x: n for x, n in own.items() if None in n[:2]}) for c, own in seen
        ]
    # The publishers write decimal points and never group thousands; the CPI has three decimals.
    decimal = find_decimal(evidence, decimal, presumed=".," if sep == ";" else ".")
    table, percent = {}, []
    for column, numbers in parsed:
        values = settle_numbers(column, numbers, decimal)
        table[column.name] = np.array([values.get(cell, np.nan) for cell in column.cells], float)
        if any(number.unit == "%" for number in numbers.values()):
            table[column.name] = (100 * table[column.name]).round(12)
            percent.append(column.name)
    frame = pd.DataFrame(table)
    frame.attrs["percent"] = percent
    return frame


def by_day(table: pd.DataFrame, days: pd.DatetimeIndex) -> pd.DataFrame:
    """Put rows in order of their days, provided that rows of one day agree."""
    groups = table.set_axis(days).groupby(level=0)
    clashes = groups.nunique().gt(1).any(axis=1)
    if clashes.any():
        raise ValueError(
            f"The date {clashes.idxmax():%Y-%m-%d} appears more than once, with different values. "
            "Keep one row per date and series, and name a column of tickers 'Symbol'."
        )
    return groups.first()


def _parse(column: Column) -> dict[Cell, Number]:
    numbers = {}
    for cell in dict.fromkeys(column.cells):
        if not is_missing(cell):
            number = parse_number(cell)
            if number is None or number.point in (np.inf, -np.inf):
                raise ValueError(f"{column.locate(cell)}, which is not a number. Correct it.")
            numbers[cell] = number
    return numbers


def _order_of_months(dates: dict[Cell, Date]) -> bool | None:
    """Over a year of 1/2/2011, 1/3/2011... is monthly data, not twelve days of each January."""
    if len(dates) > 12:
        if all(date.day_first and date.day_first.day == 1 for date in dates.values()):
            return True
        if all(date.month_first and date.month_first.day == 1 for date in dates.values()):
            return False
    return None
