"""Models as text, and as tables for notebooks. Every cell is text, whatever a user has named things."""

import html
from collections.abc import Iterable, Mapping, Sequence

Term = tuple[str, Mapping[str, object]]  # a family, and its parameters


def table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """HTML, with the first cell of each row as its heading."""

    def line(cells: Sequence[str], tag: str) -> str:
        first, *rest = map(html.escape, cells)
        return f"<tr><th>{first}</th>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in rest) + "</tr>"

    top = f"<caption>{html.escape(caption)}</caption>" * bool(caption) + (line(header, "th") if header else "")
    # The classes keep MathJax off names that hold a dollar sign.
    return f'<table class="tex2jax_ignore mathjax_ignore">{top}{"".join(line(row, "td") for row in rows)}</table>'


def terms_as_text(terms: Iterable[Term]) -> str:
    """A sum, as it would be typed."""
    calls = ((family, ", ".join(f"{name}={_shown(own)}" for name, own in given.items())) for family, given in terms)
    return " + ".join(f"{family}({arguments})" for family, arguments in calls)


def terms_as_table(terms: Sequence[Term], caption: str) -> str:
    """A row for each term, and a column for each parameter that any has."""
    columns = list(dict.fromkeys(name for _, given in terms for name in given))
    rows = ([family, *(_shown(given[name]) if name in given else "" for name in columns)] for family, given in terms)
    return table(["", *columns], rows, caption)


def _shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
