"""Turn a table's text into numbers. What is ambiguous is refused, never guessed."""

import contextlib
import itertools
import re
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from xkrig.data.cf.codes import find_missing_codes
from xkrig.data.tables.times import date_part_of
from xkrig.errors import KrigError, warn

# The texts, in lower case, that always stand for a missing value.
MISSING_WORDS = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "null",
        "none",
        "nil",
        "missing",
        "nodata",
        "no data",
        "nd",
        "n.d.",
        "#n/a",
        "#na",
        "#value!",
        "#div/0!",
        "#num!",
        "<na>",
        "\\n",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        "?",
        ".",
        "*",
    ]
)
# Matches a space or an apostrophe that separates thousands.
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(\D|$))")
_OTHER_MARK = {".": ",", ",": "."}
# The pattern of a number for each decimal mark. The other mark may separate thousands.
_NUMBER_PATTERNS = {
    ".": re.compile(r"[-+]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?(e[-+]?\d+)?|[-+]?inf(inity)?"),
    ",": re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?(e[-+]?\d+)?|[-+]?inf(inity)?"),
}


class TextColumn:
    """A text column, held as its distinct texts, with the decimal marks under which each text is a number.

    Attributes:
        lines: The line number of each row.
        codes: The index into `texts` of each row.
        texts: The distinct texts, stripped.
        present: A mask of the texts that do not mark a missing value.
        floats: The texts as numbers, if Python parses all of them as they are; otherwise None.
        normalized: The texts in lower case, with plain minus signs and exponents, and no spaces between thousands.
        is_number: For each decimal mark, a mask of the texts that are numbers with that mark.
    """

    def __init__(self, name: str, cells: pd.Series, missing: Collection[str]) -> None:
        self.name = name
        self.lines = cells.index
        self.codes, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
        self.texts = [
            "" if text is None or text is pd.NA or text != text else str(text).strip() for text in distinct.tolist()
        ]
        self.floats: np.ndarray | None = None
        lowered = ["" if (text := original.lower()) in missing else text for original in self.texts]
        self.present = np.array([bool(text) for text in lowered], bool)
        with contextlib.suppress(ValueError):  # The usual case, which needs no patterns.
            self.floats = None if "_" in "".join(lowered) else np.array([text or "nan" for text in lowered], float)
        if self.floats is not None and any(
            "." in text and not _NUMBER_PATTERNS[","].fullmatch(text) for text in lowered
        ):
            self.normalized = lowered
            self.is_number = {".": self.present, ",": self.present & False}
            return
        self.normalized = [
            re.sub(r"(?<=[\d.])d(?=[-+]\d)", "e", _THOUSANDS_SPACE.sub("", text.replace("\u2212", "-").lstrip("'")))
            for text in lowered
        ]
        self.is_number = {
            mark: np.array(
                [bool(pattern.fullmatch(text) and re.search(r"^[-+]?[.,]?\d|inf", text)) for text in self.normalized],
                bool,
            )
            for mark, pattern in _NUMBER_PATTERNS.items()
        }

    @property
    def is_packed_clock(self) -> bool:
        """Whether the column holds only clock times like 0010, which as numbers would be mistaken for hours."""
        texts = list(itertools.compress(self.texts, self.present))
        return all(re.fullmatch(r"00[0-5]\d", text) for text in texts) and any(map(int, texts))

    def needs_mark(self, mark: str) -> bool:
        """Whether the whole column is numeric with this decimal mark, but not with the other."""
        return bool(
            (self.is_number[mark] == self.present).all() and (self.is_number[_OTHER_MARK[mark]] != self.present).any()
        )

    def describe_first(self, mask: np.ndarray) -> str:
        """Describe, for a message, the first cell whose text is selected by a `mask` over the distinct texts."""
        row = int(np.argmax(mask[self.codes]))
        return f"{self.name!r} has {self.texts[self.codes[row]]!r} in line {self.lines[row]}"

    def _decimal_marks(self, file_marks: set[str], separator: str | None) -> list[str]:
        """The decimal marks that make the whole column numeric.

        Where both do, as for 1,250, the file's other columns and its separator must decide, or the column is refused.
        """
        marks = [mark for mark in ".," if (self.is_number[mark] == self.present).all()]
        has_mark = np.array(
            [bool(re.search("[.,]", text)) for text in self.normalized] if len(marks) == 2 else [], bool
        )
        if not has_mark.any():
            return marks
        column_marks = {mark for mark in ".," if any(mark in text for text in self.normalized)}
        # A value like 980 beside 1.141 suggests that the point separates thousands.
        has_three_digit_integer = any(re.fullmatch(r"-?\d{3}", text) for text in self.normalized)
        if column_marks == file_marks and len(column_marks) == 1:
            return list(column_marks)
        if (column_marks == {"."} and not file_marks and not (has_three_digit_integer and separator == ";")) or (
            file_marks == {"."} and separator == ","
        ):
            return ["."]
        raise KrigError(
            f"{self.describe_first(has_mark)}, where the mark may be a decimal or a thousands mark. "
            'Say which with decimal="," or decimal=".".'
        )

    def parse(self, decimal: str | None, file_marks: set[str], separator: str | None, *, required: bool) -> np.ndarray:
        """Parse the column as numbers, or keep it as text if some cells are not numbers.

        `file_marks` holds the decimal marks that the file's columns need. If numbers are `required`, text is refused.
        """
        marks = [decimal] if decimal else self._decimal_marks(file_marks, separator)
        best_mark = marks[0] if marks else max(".,", key=lambda mark: self.is_number[mark].sum())
        not_number = self.present & ~self.is_number[best_mark]
        if not_number.any():
            message = f"{self.describe_first(not_number)}, which is not a number like the others"
            if required:
                raise KrigError(f"{message}. Correct it, or list it in missing=.")
            if not_number[self.codes].sum() <= self.present[self.codes].sum() / 2:
                warn(f"{message}, so the column is kept as text. Correct it, or list it in missing=.")
            return np.array(
                [text if is_present else "" for text, is_present in zip(self.texts, self.present, strict=True)], object
            )[self.codes]
        if marks[0] == "." and self.floats is not None:
            numbers = self.floats
        else:
            numbers = np.array(
                [text.replace(_OTHER_MARK[marks[0]], "").replace(",", ".") or "nan" for text in self.normalized], float
            )
        all_integers = (
            not required and self.present.all() and all(re.fullmatch(r"[-+]?\d{1,15}", text) for text in self.texts)
        )
        return numbers.astype(np.int64 if all_integers else float)[self.codes]


def missing_words(marks: Sequence[str | float] | None) -> frozenset[str]:
    """The texts, in lower case, that stand for a missing value."""
    return MISSING_WORDS | {str(mark).strip().lower() for mark in marks or ()}


def parse_columns(
    table: pd.DataFrame, roles: dict[str, str], marks: Sequence[str | float] | None, decimal: str | None
) -> dict[str, np.ndarray]:
    """Parse each column as numbers, with NaN for missing values, or else keep it as text.

    `marks` are the user's missing-value marks. An empty list also turns off the detection of codes like -9999.
    """
    missing_texts = missing_words(marks)
    missing_numbers = (
        pd.to_numeric(pd.Series(list(marks or ()), dtype=object), errors="coerce").dropna().to_numpy(float)
    )
    text_columns = {
        name: TextColumn(str(name), cells, missing_texts)
        for name, cells in table.items()
        if cells.dtype.kind not in "fiubM"
    }
    file_marks = {mark for column in text_columns.values() for mark in ".," if column.needs_mark(mark)}
    columns = {}
    for name, cells in table.items():
        is_station = name == roles.get("station")
        is_coordinate = name in (roles.get(axis) for axis in ("x", "y", "vertical"))
        if name not in text_columns:
            values = cells.to_numpy(copy=True)
        elif is_station and not all(re.fullmatch(r"0|[1-9]\d{0,14}", text) for text in text_columns[name].texts):
            values = np.array(text_columns[name].texts, object)[text_columns[name].codes]  # "007" is no number.
        elif date_part_of(str(name)) == "hour" and text_columns[name].is_packed_clock:
            clock_times = [f"{text[:2]}:{text[2:]}" for text in text_columns[name].texts]
            values = np.array(clock_times, object)[text_columns[name].codes]
        else:
            values = text_columns[name].parse(decimal, file_marks, table.attrs.get("separator"), required=is_coordinate)
        if values.dtype.kind in "fi" and not is_station:
            if (is_missing := np.isin(values, missing_numbers)).any():
                values = np.where(is_missing, np.nan, values)
            if marks is None or len(marks):
                values = _mask_codes(name, values, is_coordinate)
        columns[str(name)] = values
    return columns


def _mask_codes(name: Hashable, values: np.ndarray, is_coordinate: bool) -> np.ndarray:
    """Replace codes such as -9999 that lie far from the rest of the column by NaN, with a warning."""
    for code, is_outlier in find_missing_codes(values):
        if is_coordinate and abs(code) < 400:  # -99 is a longitude.
            continue
        is_code = values == code
        shown = f"{code:.10g}" if code % 1 == 0 and abs(code) < 1e10 else f"{code:.7g}"
        if is_outlier:
            warn(
                f"{name!r} has {is_code.sum():,} value(s) of {shown}, far from the rest, which "
                f"are read as missing. Pass missing=[] to keep them, or missing=[{shown}] to confirm."
            )
            values = np.where(is_code, np.nan, values)
        elif code < -900 and is_code.sum() > 1:
            warn(
                f"{name!r} has {shown} as its least value, more than once. "
                f"If that marks missing values, pass missing=[{shown}]."
            )
    return values
