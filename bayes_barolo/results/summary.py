"""A result's summary, laid out as text or for a notebook."""

import math
from collections.abc import Sequence
from html import escape

from . import summary_rows
from .fields import PosteriorFields, ResultFields
from .summary_rows import Rank, SummaryRow
from .text import aligned, html_columns, html_rows, labelled, legible, listed

MOST_LINES = 35
_LEAST_RINGS = 5  # that are shown, however much else there is to say
_SPARE_LINES = 4  # for notes: every ring is shown if it leaves these


def summarise(result: ResultFields, full: bool = False) -> str:
    return (_full if full else _short)(result, _sections(result))


def both_summaries(result: ResultFields) -> tuple[str, str]:
    """The short one and the full one, for the cost of one."""
    sections = _sections(result)
    return _short(result, sections), _full(result, sections)


def _full(result: ResultFields, sections: dict[str, list[SummaryRow]]) -> str:
    further = enumerate(result.tracers[1:] if isinstance(result, PosteriorFields) else (), start=1)
    parts = [f"tracer{number}, {summarise(tracer, full=True)}" for number, tracer in further]
    return "\n\n".join(["\n".join(_lines(sections, summary_rows.ring_columns_in_words(result))), *parts])


def _short(result: ResultFields, sections: dict[str, list[SummaryRow]]) -> str:
    columns = summary_rows.ring_columns_in_words(result)
    sections = {heading: rows for heading, rows in sections.items() if heading != "Priors"}
    rows = [row for section in sections.values() for row in section]
    kept, rings = _what_fits(rows, len(result.rings), MOST_LINES - len(sections) - 3)  # the table's head, and the end
    shown = sorted({*range(len(result.rings) - 1, -1, -math.ceil(len(result.rings) / rings))})
    hidden = [f"all {len(result.rings)} rings"] * (len(shown) < len(result.rings))
    hidden += ["the priors"] * isinstance(result, PosteriorFields)
    if notes := sum(row.label == "note" and row not in kept for row in rows):
        hidden.append(f"{notes} more note{'s' * (notes > 1)}")
    if others := sum(row.label != "note" and row not in kept for row in rows):
        hidden.append(f"{others} more row{'s' * (others > 1)}")
    sections = {heading: [row for row in section if row in kept] for heading, section in sections.items()}
    lines = _lines(sections, [[*column[:2], *(column[2 + ring] for ring in shown)] for column in columns])
    ending = f"For {listed(hidden)}, see summary(full=True) or the saved summary_full.txt."
    return "\n".join(lines + [ending] * bool(hidden))


def _sections(result: ResultFields) -> dict[str, list[SummaryRow]]:
    """The table of rings goes at the head of the second."""
    sections = {
        legible(f"{result.cube.name}: {result.method} fit, seed {result.seed}"): summary_rows.alerts(result),
        f"Results: {summary_rows.meaning_of_errors(result)}": summary_rows.findings(result),
        "Assumed": summary_rows.assumptions(result),
    }
    return sections | ({"Priors": priors} if (priors := summary_rows.priors(result)) else {})


def _text(rows: Sequence[SummaryRow]) -> list[str]:
    return "\n".join(labelled(row[:2] for row in rows)).splitlines()


def _what_fits(rows: list[SummaryRow], rings: int, room: int) -> tuple[list[SummaryRow], int]:
    """The rows and the number of rings to show. A warning is never left out, even if that takes more room."""
    kept = [row for row in rows if row.rank == Rank.ALWAYS]
    shown = rings if len(_text(kept)) + rings + _SPARE_LINES <= room else min(rings, _LEAST_RINGS)
    for rank in (Rank.IMPORTANT, Rank.ROUTINE):
        for row in (row for row in rows if row.rank == rank):
            kept += [row] * (len(_text([*kept, row])) + shown <= room)
        most = max(shown, min(rings, room - len(_text(kept))))
        shown = math.ceil(rings / math.ceil(rings / most))  # every second ring, or every third...
    return kept, shown


def _lines(sections: dict[str, list[SummaryRow]], columns: list[list[str]]) -> list[str]:
    lines = []
    for number, (heading, rows) in enumerate(sections.items()):
        lines += [heading, *(aligned(columns) if number == 1 else []), *_text(rows)]
    return lines


def as_html(result: ResultFields) -> str:
    """The verdict, the warnings and the results, with the rest folded away."""
    (title, alerts), (results, findings), *folded = _sections(result).items()
    parts = [f"<h4>{escape(title)}</h4>", html_rows(row[:2] for row in alerts), f"<p><b>{escape(results)}</b></p>"]
    parts += [html_columns(summary_rows.ring_columns_in_words(result), 2), html_rows(row[:2] for row in findings)]
    for heading, rows in folded:
        parts.append(f"<details><summary>{heading}</summary>{html_rows(row[:2] for row in rows)}</details>")
    return "\n".join(parts)
