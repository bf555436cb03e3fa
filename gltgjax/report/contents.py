"""The outline of a summary: the answer first, and then the tables behind it.

A writer takes the whole summary, and yields nothing if that lacks its part.
"""

from collections.abc import Callable, Iterator

from gltgjax.report import (
    entry,
    error_tables,
    flight_tables,
    headlines,
    keeping,
    navigation,
    optimality,
    optimization_tables,
    propellant,
)
from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Block, Headline, ReportOutline, Topic
from gltgjax.results.summary import Summary

_ANSWER: list[Callable[[Summary], Iterator[Headline]]] = [
    keeping.headlines,
    headlines.planned,
    headlines.dv99,
    headlines.propellant,
    headlines.coast,
    headlines.flybys,
    entry.headlines,
    headlines.launch,
    headlines.guidance,
    headlines.samples,
]
_WRITERS: dict[Topic, Callable[[Summary], Iterator[Block]]] = {
    Topic.KEEPING: keeping.budget,
    Topic.BURNS: flight_tables.burns,
    Topic.OPTIMALITY: optimality.savings,
    Topic.THRUST: flight_tables.thrust,
    Topic.GOALS: flight_tables.goals,
    Topic.TRAJECTORY: flight_tables.trajectory,
    Topic.B_PLANE: error_tables.b_plane,
    Topic.NAVIGATION: navigation.knowledge,
    Topic.ENTRY: entry.errors,
    Topic.ORBITS: error_tables.orbits,
    Topic.END: error_tables.end,
    Topic.BUDGET: error_tables.budget,
    Topic.PROPELLANT: propellant.propellant,
    Topic.LOOPS: propellant.loops,
    Topic.FAILURES: error_tables.failures,
    Topic.SOURCES: error_tables.sources,
    Topic.GUIDANCE: flight_tables.guidance,
    Topic.ECLIPSES: flight_tables.eclipses,
}


def outline(summary: Summary) -> ReportOutline:
    """What there is to say about a summary. An optimisation or a replay leaves the nominal flight out."""
    answer, writers = _ANSWER if summary.converged else [], _WRITERS
    if summary.optimization:
        answer, writers = [headlines.optimized], {Topic.OPTIMIZATION: optimization_tables.optimization}
    elif summary.replay:
        answer, writers = [headlines.replayed], {Topic.REPLAY: flight_tables.replay}
    return ReportOutline(
        summary.name,
        [headline for write in (headlines.outcome, *answer) for headline in write(summary)],
        {topic: blocks for topic, write in writers.items() if (blocks := list(write(summary)))},
        summary.warnings,
        summary.message or "",
        f"gltgjax {summary.version} on {fmt.machine(summary)}",
    )
