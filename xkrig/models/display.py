"""Tables for notebooks. Every cell is text, whatever a user has named things."""

import html
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """HTML, with the first cell of each row as its heading."""

    def line(cells: Sequence[str], tag: str) -> str:
        first, *rest = map(html.escape, cells)
        return f"<tr><th>{first}</th>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in rest) + "</tr>"

    top = f"<caption>{html.escape(caption)}</caption>" * bool(caption) + (line(header, "th") if header else "")
    # The classes keep MathJax off names that hold a dollar sign.
    return f'<table class="tex2jax_ignore mathjax_ignore">{top}{"".join(line(row, "td") for row in rows)}</table>'
