"""The notes under a table that say which samples its statistics are of.

There are none while every statistic is of all the samples. Nor are there any for a summary without
`populations`, as releases 0.1.0 and 0.2.0 kept some failed samples in some of their means.
"""

from collections.abc import Iterator, Sequence

from gltgjax.report import formatting as fmt
from gltgjax.results.dispersion import DeliveryEllipse, MeanAndSigma, MonteCarlo
from gltgjax.results.summary import Summary


def share_made(made: int, sampled: MonteCarlo) -> fmt.Number:
    """The share that `made` a burn, of the samples in which the Monte Carlo counted it."""
    counted = sampled.sound if sampled.populations else sampled.samples
    return made / counted if counted else None


def of_budget(summary: Summary) -> Iterator[str]:
    """The note for the table of delta-v."""
    if sampled := _with_failures(summary):
        yield (
            f"Sampled delta-v 99 is of all {sampled.samples:,} samples, with failures ranked highest. "
            f"The other sampled figures are of the {sampled.sound:,} that did not fail."
        )


def of_moments(summary: Summary, spreads: Sequence[tuple[str, MeanAndSigma]] = ()) -> Iterator[str]:
    """The notes for a table of means and sigmas.

    `spreads` are the label and the sampled statistics of each figure that a sample may lack.
    """
    if sampled := _with_failures(summary):
        yield f"Sampled figures are of the {fmt.counted(sampled.sound, 'sample')} that did not fail."
    lacking = [
        f"{label} is of {spread.samples:,}"
        for label, spread in spreads
        if spread.samples is not None and summary.monte_carlo and spread.samples < summary.monte_carlo.sound
    ]
    if lacking:
        yield f"Not every sample has every figure: {'; '.join(lacking)}."


def of_ellipses(summary: Summary, ellipses: Sequence[tuple[str, DeliveryEllipse | None]]) -> Iterator[str]:
    """The note for a table of B-planes, given each row's label and its sampled ellipse, if it has one."""
    if _with_failures(summary):
        counts = "; ".join(f"{ellipse.samples:,} ({label})" for label, ellipse in ellipses if ellipse)
        yield f"A sampled ellipse is of every sample that reached its B-plane, failed or not: {counts}."


def _with_failures(summary: Summary) -> MonteCarlo | None:
    """The Monte Carlo, if it states its populations and any sample failed."""
    sampled = summary.monte_carlo
    return sampled if sampled and sampled.populations and sampled.failed else None
