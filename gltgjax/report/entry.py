"""The headlines and the table of an entry's errors."""

from collections.abc import Iterator

from gltgjax.report import formatting as fmt
from gltgjax.report import populations
from gltgjax.report.error_tables import by_method
from gltgjax.report.outline import Block, Headline, TextTable
from gltgjax.results.dispersion import EntryDispersion
from gltgjax.results.summary import Summary


def entries(summary: Summary) -> dict[str, EntryDispersion]:
    """The dispersion of the entry by each method, the better first."""
    return by_method(summary, lambda found: found.entry)


def headlines(summary: Summary) -> Iterator[Headline]:
    for method, found in list(entries(summary).items())[:1]:
        angle, time = fmt.degrees(found.sigma.gamma_rad, 3), fmt.duration(found.sigma.time_s)
        yield Headline("Entry angle", f"± {angle}°", f"1σ, {method}; entry time ± {time}")
        yield Headline("Footprint", f"{fmt.ellipse(found.footprint)} km", "1σ, at the entry altitude")


def errors(summary: Summary) -> Iterator[Block]:
    rows = []
    for method, found in entries(summary).items():
        sigma, footprint = found.sigma, found.footprint
        angle, time = fmt.degrees(sigma.gamma_rad, 3), fmt.spread(sigma.time_s)
        place = fmt.ellipse(footprint), fmt.degrees(footprint.azimuth_rad)
        rows.append([method, angle, time, fmt.speed(sigma.speed_km_s), *place])
    if rows:
        yield TextTable(
            ["1σ", "Angle (deg)", "Time (s)", "Speed (m/s)", "Footprint (km)", "Azimuth (deg)"], rows
        )
        yield (
            "Each flight is taken at its own descent through the altitude. The angle and the speed are "
            "inertial. The azimuth of the footprint's major axis is from north towards east."
        )
        yield from populations.of_moments(summary)
