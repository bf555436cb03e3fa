"""Building an orbit parameter message from its tokens."""

from collections.abc import Iterator

import numpy as np

from gltgjax.core.text import excerpt, printable
from gltgjax.formats.ccsds.fields import Fields, fault
from gltgjax.formats.ccsds.keywords import BURN, COVARIANCE, DELTA_V, SPACECRAFT, STATE
from gltgjax.formats.ccsds.messages import Covariance, Opm, OpmManeuver, OpmSpacecraft
from gltgjax.formats.ccsds.tokens import ROW, VERSION, Token

MANEUVER_LIMIT = 10_000


def build_opm(line: int, tokens: Iterator[Token]) -> Opm:
    """The message whose version stood in `line`."""
    fields = Fields(line)
    burns: list[Fields] = []
    comment = ""
    for line, keyword, value in tokens:
        if keyword == ROW:
            raise fault(line, f"expected KEYWORD = value, not {excerpt(' '.join(value))}")
        if VERSION.fullmatch(keyword):
            raise fault(line, "a second message begins; keep one in each file")
        if keyword.startswith("MAN_"):
            if not burns or keyword in burns[-1]:
                burns.append(Fields(line))
                burns[-1].add(line, "COMMENT", comment)
            if len(burns) > MANEUVER_LIMIT:
                raise fault(line, f"there are more maneuvers than the limit of {MANEUVER_LIMIT:,}")
            burns[-1].add(line, keyword, value)
        elif keyword != "COMMENT":
            fields.add(line, keyword, value)
        comment = value if keyword == "COMMENT" else ""
    setting, system = fields.setting(), fields.name("TIME_SYSTEM")
    epoch, covariance = fields.epoch("EPOCH", system), None
    if any(keyword in fields for keyword in ("COV_REF_FRAME", *COVARIANCE)):
        frame = fields.name("COV_REF_FRAME" if "COV_REF_FRAME" in fields else "REF_FRAME")
        covariance = Covariance(epoch, fields.covariance(), frame)
    return Opm(
        epoch=epoch,
        state=np.array([fields.number(keyword) for keyword in STATE]),
        covariance=covariance,
        spacecraft=spacecraft_of(fields),
        maneuvers=tuple(_maneuver(burn, system) for burn in burns),
        **setting,
    )


def spacecraft_of(fields: Fields) -> OpmSpacecraft:
    """The mass, areas and coefficients that an OPM or an OMM gives."""
    values = {keyword: fields.number(keyword) for keyword in SPACECRAFT if keyword in fields}
    for keyword, value in values.items():
        if value < 0:
            raise fault(fields.entry(keyword)[0], f"{keyword} must not be negative, but is {value}")
    mass, *rest = map(values.get, SPACECRAFT)
    return OpmSpacecraft(mass or None, *rest)  # writers put 0 for a mass that they do not know


def _maneuver(fields: Fields, system: str) -> OpmManeuver:
    duration, delta_mass = (fields.number(keyword) if keyword in fields else 0.0 for keyword in BURN)
    if duration < 0:
        raise fault(fields.entry("MAN_DURATION")[0], f"MAN_DURATION must not be negative, but is {duration}")
    return OpmManeuver(
        fields.epoch("MAN_EPOCH_IGNITION", system),
        np.array([fields.number(keyword) for keyword in DELTA_V]),
        fields.name("MAN_REF_FRAME"),
        duration,
        min(delta_mass, 0.0 - delta_mass),  # some writers give the mass that is used
        printable(fields.text("COMMENT")) if "COMMENT" in fields else "",
    )
