"""A result as one web page that needs no other file, or as a piece of a notebook's."""

import html
from collections.abc import Iterator, Sequence

from gltgjax.core.text import printable
from gltgjax.report.contents import outline
from gltgjax.report.figures import figures
from gltgjax.report.input_tables import inputs
from gltgjax.report.outline import HasJson, Reported, TextTable, Topic

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

# Every rule starts with the report's class, so that a notebook's own page is left alone.
_STYLE = """
.gltgjax { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1100px;
  margin: 0 auto; padding: 24px; overflow-wrap: anywhere; }
.gltgjax h1 { font-size: 1.65em; line-height: 1.25; margin: 0 0 16px; }
.gltgjax h2 { font-size: 1.2em; margin: 32px 0 10px; padding-bottom: 4px; border-bottom: 2px solid #1f5fa8;
  break-after: avoid; }
.gltgjax p { margin: 8px 0; }
.gltgjax .answer { display: grid; grid-template-columns: repeat(auto-fill, minmax(280px, 1fr)); gap: 10px; }
.gltgjax .answer div { background: #f0f4fa; border-radius: 6px; padding: 10px 14px; }
.gltgjax .answer b { display: block; font-size: 1.6em; line-height: 1.3; font-weight: 600; }
.gltgjax small, .gltgjax figcaption { color: #566173; font-size: 0.87em; }
.gltgjax .warning, .gltgjax .failure { padding: 8px 14px; margin: 10px 0; border-left: 4px solid #d98e04;
  background: #fff7e6; }
.gltgjax .failure { border-color: #c0392b; background: #fdeeec; }
.gltgjax .table { overflow-x: auto; margin: 12px 0; }
.gltgjax table { border-collapse: collapse; margin: 0; font-size: 0.95em; font-variant-numeric: tabular-nums;
  table-layout: auto; color: inherit; }
.gltgjax .table tr { background: none; }
.gltgjax .table th, .gltgjax .table td { padding: 3px 12px; text-align: right; overflow-wrap: normal; }
.gltgjax .table th { color: #566173; font-weight: 600; vertical-align: bottom; }
.gltgjax .table td { border-top: 1px solid #dde3ec; vertical-align: top; white-space: nowrap; }
.gltgjax .table .label { text-align: left; }
.gltgjax .table td.label + .label { white-space: normal; }
.gltgjax .table .beside td { border-top: 0; padding-top: 0; color: #566173; }
.gltgjax figure { margin: 12px 0; break-inside: avoid; }
.gltgjax img { max-width: 100%; height: auto; }
"""


def page(result: HasJson) -> str:
    """The whole of `report.html`."""
    reported = Reported.of(result)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{_text(reported.summary.name)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n{_body(reported)}\n</body>\n</html>\n"
    )


def fragment(result: HasJson) -> str:
    """The report, to be placed in another page."""
    return f"<style>{_STYLE}</style>\n{_body(Reported.of(result))}"


def _body(result: Reported) -> str:
    # The other two classes keep a notebook from reading a name with dollars in it as mathematics.
    return "\n".join(['<div class="gltgjax tex2jax_ignore mathjax_ignore">', *_parts(result), "</div>"])


def _parts(result: Reported) -> Iterator[str]:
    content, drawn = outline(result.summary), figures(result)
    sections = content.sections | inputs(result.summary)
    yield f"<h1>{_text(content.title)}</h1>"
    yield '<div class="answer">'
    for label, value, note in content.headlines:
        yield f"<div>{_text(label)}<b>{_text(value)}</b><small>{_text(note)}</small></div>"
    yield "</div>"
    if content.failure:
        yield f'<p class="failure">{_text(content.failure)}</p>'
    for warning in content.warnings:
        yield f'<p class="warning">{_text(warning)}</p>'
    for topic in Topic:
        if topic in sections or topic in drawn:
            yield f"<h2>{topic.value}</h2>"
        if topic in drawn:
            address, caption = drawn[topic]
            yield f'<figure><img alt="Plot: {topic.value}" src="{address}">'
            yield f"<figcaption>{_text(caption)}</figcaption></figure>"
        for block in sections.get(topic, []):
            yield _table(block) if isinstance(block, TextTable) else f"<p>{_text(block)}</p>"


def _table(table: TextTable) -> str:
    def cells(tag: str, row: Sequence[str]) -> str:
        opening = [f'<{tag} class="label">'] * table.labels + [f"<{tag}>"] * (len(row) - table.labels)
        return "".join(f"{start}{_text(cell)}</{tag}>" for start, cell in zip(opening, row, strict=True))

    rows = [("<tr>" if row[0] else '<tr class="beside">') + f"{cells('td', row)}</tr>" for row in table.rows]
    head = f'<div class="table"><table><thead><tr>{cells("th", table.header)}</tr></thead><tbody>'
    return "\n".join([head, *rows, "</tbody></table></div>"])


def _text(words: str) -> str:
    """Escaped, and in ASCII, so that the page survives any guess at its encoding."""
    return html.escape(printable(words)).encode("ascii", "xmlcharrefreplace").decode()
