"""Show models as text, and as HTML tables for notebooks. All cells are escaped, since users name the variables."""

import html
from collections.abc import Iterable, Mapping, Sequence

DisplayTerm = tuple[str, Mapping[str, object]]  # a family's name, and its arguments by name


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """An HTML table, in which the first cell of each row is the row's heading. The header and caption may be empty."""

    def html_row(cells: Sequence[str], tag: str) -> str:
        heading, *rest = map(html.escape, cells)
        return f"<tr><th>{heading}</th>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in rest) + "</tr>"

    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    head = html_row(header, "th") if header else ""
    body = "".join(html_row(row, "td") for row in rows)
    # The classes keep MathJax off names that hold a dollar sign.
    return f'<table class="tex2jax_ignore mathjax_ignore">{title}{head}{body}</table>'


def terms_as_text(terms: Iterable[DisplayTerm]) -> str:
    """The sum of the terms, as a user would type it."""
    calls = []
    for family, arguments in terms:
        keywords = ", ".join(f"{name}={_format_value(value)}" for name, value in arguments.items())
        calls.append(f"{family}({keywords})")
    return " + ".join(calls)


def terms_as_table(terms: Sequence[DisplayTerm], caption: str) -> str:
    """An HTML table with a row for each term, and a column for each argument that any term has."""
    columns = list(dict.fromkeys(name for _, arguments in terms for name in arguments))
    rows = (
        [family, *(_format_value(arguments[name]) if name in arguments else "" for name in columns)]
        for family, arguments in terms
    )
    return html_table(["", *columns], rows, caption)


def _format_value(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
