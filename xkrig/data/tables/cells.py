"""Turn a table's text into numbers. What is ambiguous is refused, never guessed."""

import contextlib
import itertools
import re
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from xkrig.data.cf.codes import end_codes
from xkrig.data.tables.times import part_of
from xkrig.errors import KrigError, warn

MISSING = frozenset(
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
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(\D|$))")
_FORMS = {
    ".": re.compile(r"[-+]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?(e[-+]?\d+)?|[-+]?inf(inity)?"),
    ",": re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?(e[-+]?\d+)?|[-+]?inf(inity)?"),
}


class Column:
    """A column's distinct texts, and which decimal marks would make numbers of them."""

    def __init__(self, name: str, cells: pd.Series, missing: Collection[str]) -> None:
        self.name, self.lines = name, cells.index
        self.codes, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
        self.texts = [
            "" if text is None or text is pd.NA or text != text else str(text).strip() for text in distinct.tolist()
        ]
        self.plain: np.ndarray | None = None
        lowered = ["" if (text := own.lower()) in missing else text for own in self.texts]
        self.known = np.array([bool(text) for text in lowered], bool)
        with contextlib.suppress(ValueError):  # The usual case, which needs no patterns.
            self.plain = None if "_" in "".join(lowered) else np.array([text or "nan" for text in lowered], float)
        if self.plain is not None and any("." in text and not _FORMS[","].fullmatch(text) for text in lowered):
            self.bare, self.fits = lowered, {".": self.known, ",": self.known & False}
            return
        self.bare = [
            re.sub(r"(?<=[\d.])d(?=[-+]\d)", "e", _SPACED.sub("", text.replace("\u2212", "-").lstrip("'")))
            for text in lowered
        ]
        self.fits = {
            mark: np.array(
                [bool(form.fullmatch(text) and re.search(r"^[-+]?[.,]?\d|inf", text)) for text in self.bare], bool
            )
            for mark, form in _FORMS.items()
        }

    @property
    def is_packed_clock(self) -> bool:
        """Whether it has times like 0010 that, as numbers, would all pass for hours."""
        texts = list(itertools.compress(self.texts, self.known))
        return all(re.fullmatch(r"00[0-5]\d", text) for text in texts) and any(map(int, texts))

    def needs(self, mark: str) -> bool:
        """Whether the column is numbers with this decimal mark only."""
        return bool(
            (self.fits[mark] == self.known).all() and (self.fits[{".": ",", ",": "."}[mark]] != self.known).any()
        )

    def example(self, which: np.ndarray) -> str:
        """The first cell among the distinct texts `which`, for a message."""
        row = int(np.argmax(which[self.codes]))
        return f"{self.name!r} has {self.texts[self.codes[row]]!r} in line {self.lines[row]}"

    def _marks(self, usual: set[str], separator: str | None) -> list[str]:
        """The decimal marks that make numbers of the column. Where both do, as for 1,250, the file must decide."""
        marks = [mark for mark in ".," if (self.fits[mark] == self.known).all()]
        marked = np.array([bool(re.search("[.,]", text)) for text in self.bare] if len(marks) == 2 else [], bool)
        if not marked.any():
            return marks
        seen = {mark for mark in ".," if any(mark in text for text in self.bare)}
        whole = any(re.fullmatch(r"-?\d{3}", text) for text in self.bare)  # 980 beside 1.141
        if seen == usual and len(seen) == 1:
            return list(seen)
        if (seen == {"."} and not usual and not (whole and separator == ";")) or (usual == {"."} and separator == ","):
            return ["."]
        raise KrigError(
            f"{self.example(marked)}, where the mark may be a decimal or a thousands mark. "
            'Say which with decimal="," or decimal=".".'
        )

    def values(self, decimal: str | None, usual: set[str], separator: str | None, *, required: bool) -> np.ndarray:
        """Numbers, or else text. `usual` holds the decimal marks that the file's other columns need."""
        marks = [decimal] if decimal else self._marks(usual, separator)
        odd = self.known & ~self.fits[marks[0] if marks else max(".,", key=lambda mark: self.fits[mark].sum())]
        if odd.any():
            found = f"{self.example(odd)}, which is not a number like the others"
            if required:
                raise KrigError(f"{found}. Correct it, or list it in missing=.")
            if odd[self.codes].sum() <= self.known[self.codes].sum() / 2:
                warn(f"{found}, so the column is kept as text. Correct it, or list it in missing=.")
            return np.array(
                [text if known else "" for text, known in zip(self.texts, self.known, strict=True)], object
            )[self.codes]
        if marks[0] == "." and self.plain is not None:
            numbers = self.plain
        else:
            numbers = np.array(
                [text.replace({".": ",", ",": "."}[marks[0]], "").replace(",", ".") or "nan" for text in self.bare],
                float,
            )
        whole = not required and self.known.all() and all(re.fullmatch(r"[-+]?\d{1,15}", text) for text in self.texts)
        return numbers.astype(np.int64 if whole else float)[self.codes]


def missing_words(marks: Sequence[str | float] | None) -> frozenset[str]:
    """The texts, in lower case, that stand for a missing value."""
    return MISSING | {str(mark).strip().lower() for mark in marks or ()}


def converted(
    table: pd.DataFrame, roles: dict[str, str], marks: Sequence[str | float] | None, decimal: str | None
) -> dict[str, np.ndarray]:
    """Each column as numbers, with NaN for the missing ones, or else as text."""
    words = missing_words(marks)
    numbers = pd.to_numeric(pd.Series(list(marks or ()), dtype=object), errors="coerce").dropna().to_numpy(float)
    texts = {name: Column(str(name), cells, words) for name, cells in table.items() if cells.dtype.kind not in "fiubM"}
    usual = {mark for column in texts.values() for mark in ".," if column.needs(mark)}
    columns = {}
    for name, cells in table.items():
        label, coordinate = name == roles.get("station"), name in (roles.get(axis) for axis in ("x", "y", "vertical"))
        if name not in texts:
            values = cells.to_numpy(copy=True)
        elif label and not all(re.fullmatch(r"0|[1-9]\d{0,14}", text) for text in texts[name].texts):
            values = np.array(texts[name].texts, object)[texts[name].codes]  # "007" is no number.
        elif part_of(str(name)) == "hour" and texts[name].is_packed_clock:
            values = np.array([f"{text[:2]}:{text[2:]}" for text in texts[name].texts], object)[texts[name].codes]
        else:
            values = texts[name].values(decimal, usual, table.attrs.get("separator"), required=coordinate)
        if values.dtype.kind in "fi" and not label:
            values = np.where(listed, np.nan, values) if (listed := np.isin(values, numbers)).any() else values
            values = values if marks is not None and not len(marks) else _without_codes(name, values, coordinate)
        columns[str(name)] = values
    return columns


def _without_codes(name: Hashable, values: np.ndarray, coordinate: bool) -> np.ndarray:
    """NaN for numbers such as -9999 that stand far from the rest of the column, with a warning."""
    for code, far in end_codes(values):
        if coordinate and abs(code) < 400:  # -99 is a longitude.
            continue
        marked, shown = values == code, f"{code:.10g}" if code % 1 == 0 and abs(code) < 1e10 else f"{code:.7g}"
        if far:
            warn(
                f"{name!r} has {marked.sum():,} value(s) of {shown}, far from the rest, which "
                f"are read as missing. Pass missing=[] to keep them, or missing=[{shown}] to confirm."
            )
            values = np.where(marked, np.nan, values)
        elif code < -900 and marked.sum() > 1:
            warn(
                f"{name!r} has {shown} as its least value, more than once. "
                f"If that marks missing values, pass missing=[{shown}]."
            )
    return values
