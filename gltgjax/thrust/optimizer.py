"""The search for the least propellant, on the host.

It first meets the goals, whatever throttle that takes. It then lowers the greatest throttle until the engines
can give it, or finds that they cannot. Last it lowers the propellant, and takes out what is left of the miss.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.runtime.watch import out_of_time, tell
from gltgjax.thrust.coordinates import scales_of
from gltgjax.thrust.nlp import Nlp
from gltgjax.thrust.rows import NEAR, FlownControls, Limits, flown_with, slopes_of
from gltgjax.thrust.transcription import Transcription
from gltgjax.trajectory.layout import BurnKind, Burns

_ROUNDS, _CORRECTIONS, _BISECTIONS = 12, 8, 5
_ASTRAY = 4  # rounds in a row that may end away from the limits
_SETTLED = 1e-6  # a round that saves no more than this share of the cost is the last
_TRANSFER = 0.1  # of the orbital speed
_OFF = 1e-9  # of the total delta-v
_STRONGER = 4.0 ** np.arange(1, 8)


class ThrustOutcome(NamedTuple):
    """If the thrust is too little, `needed` times as much would do. `settled` is as in a `Plan`."""

    flown: FlownControls
    status: Status
    needed: float = np.nan
    settled: bool = True


class ThrustOptimizer:
    """Solves a transcribed problem. Each flight adds its largest miss and its delta-v to `history`."""

    def __init__(self, layout: Transcription, history: list[tuple[float, float]]) -> None:
        self.layout, self.limits, self.history = layout, Limits.of(layout), history

    def solve(self, guess: Burns, others: Sequence[Burns] = ()) -> ThrustOutcome:
        """Find the least propellant from `guess`.

        If that misses the goals or takes a whole transfer, the `others` are tried too. The search goes on
        from whichever meets the goals most cheaply.
        """
        limits, flown = self.limits, self.fly(guess)
        if flown.status != Status.OK:
            return ThrustOutcome(flown, Status(int(flown.status)))
        flown = self._restored(flown)
        if (
            not self._meets(flown)
            or flown.controls.sizes.sum() > _TRANSFER * scales_of(self.layout, flown)[1]
        ):
            found = [flown, *(self._restored(self.fly(other)) for other in others)]
            flown = min(
                found, key=lambda candidate: candidate.values[-1] if self._meets(candidate) else np.inf
            )
        if not self._meets(flown):
            needed, strong = (
                (np.nan, flown) if BurnKind.WINDOW in self.layout.kinds else self._weakened(guess)
            )
            if needed != 1:
                return self._failed(flown, Status.INFEASIBLE, needed)
            flown = strong
        if limits.peak(flown) > 1:
            flown, settled = self._minimised(flown, peak=True)
            if (peak := limits.peak(flown)) > 1 + NEAR:
                status, needed = (Status.INFEASIBLE, peak) if settled else (Status.NOT_CONVERGED, np.nan)
                return self._failed(flown, status, needed)
        flown, settled = self._minimised(flown, peak=False)
        if limits.largest_miss(flown := self._polished(flown)) > 1:
            return self._failed(flown, Status.NOT_CONVERGED)
        violation = Status(int(slopes_of(self.layout, flown).violation))
        return ThrustOutcome(flown, violation, settled=settled)

    def about(self, flown: FlownControls, polar: bool = True, peak: bool = False) -> Nlp:
        return Nlp(self.layout, self.fly, flown, polar, peak)

    def fly(self, controls: Burns) -> FlownControls:
        flown = flown_with(self.layout, controls)
        self.history.append((self.limits.largest_miss(flown, self.limits.goals), controls.sizes.sum()))
        return flown

    def _meets(self, flown: FlownControls) -> bool:
        """Whether a flight is near to all limits but those of the throttles."""
        return self.limits.are_near(flown, ~self.limits.throttles)

    def _restored(self, flown: FlownControls) -> FlownControls:
        return self.about(flown, polar=False).restored() if flown.status == Status.OK else flown

    def _weakened(self, guess: Burns) -> tuple[float, FlownControls]:
        """Continuation from stronger engines: the least factor on the thrust that is found to do, or NaN."""

        def tried(factor: float, controls: Burns) -> tuple[bool, FlownControls]:
            engines = self.layout.engines._replace(thrust_n=factor * self.layout.engines.thrust_n)
            stronger = ThrustOptimizer(replaced(self.layout, engines=engines), self.history)
            flown = stronger._restored(stronger.fly(controls))
            if not self._meets(flown):
                return False, flown
            # The cheapest burns may sink lower than the first that are found.
            return stronger.about(flown).lowered(iterations=5)[0].arcs.lowest.min() >= 0, flown

        for enough in _STRONGER:
            met, best = tried(enough, guess)
            if met:
                break
        else:
            return np.nan, best
        too_little = enough / _STRONGER[0]
        for _ in range(_BISECTIONS):
            met, flown = tried(factor := np.sqrt(too_little * enough), best.controls)
            too_little, enough, best = (too_little, factor, flown) if met else (factor, enough, best)
        if too_little == 1 and (last := tried(1.0, best.controls))[0]:
            return 1.0, last[1]
        return enough, best

    def _failed(self, flown: FlownControls, status: Status, needed: float = np.nan) -> ThrustOutcome:
        """The nearest miss: a flight throttled back to what the engines can give, and steered anew."""
        limits = self.limits
        if limits.largest_miss(flown, limits.throttles) > 1:
            flown = self.fly(self.layout.throttled(flown.controls))
            flown = self.about(flown).restored(capped=True) if flown.status == Status.OK else flown
        overlap = np.isnan(needed) and limits.largest_miss(flown, ~limits.throttles & ~limits.goals) > 1
        return ThrustOutcome(flown, Status.BURNS_OVERLAP if overlap else status, needed)

    def _minimised(self, flown: FlownControls, peak: bool) -> tuple[FlownControls, bool]:
        """Lower the cost, or the `peak` throttle, in rounds with new coordinates; and whether it settled."""
        best, least, astray = flown, np.inf, 0
        for _ in range(_ROUNDS):
            if out_of_time():
                break
            tell(f"Lowering the {'throttle' if peak else 'propellant'}")
            flown, proceeded = self.about(self._aimed(flown, peak), peak=peak).lowered()
            cost = self.limits.peak(flown) if peak else flown.values[-1]
            if not (self._meets(flown) if peak else self.limits.are_near(flown)):
                if (astray := astray + 1) == _ASTRAY:
                    break
            elif (least - cost <= _SETTLED * cost and not out_of_time()) or (peak and cost <= 1 + NEAR):
                return flown if cost < least else best, proceeded
            else:
                best, least, astray = flown, cost, 0
        return best, False

    def _aimed(self, flown: FlownControls, peak: bool) -> FlownControls:
        """`flown` with its idle segments turned along the primer vector, as nothing else would turn them."""
        (sizes, directions), primers = flown.controls[2:], self.about(flown, peak=peak).primers()
        lengths = length(primers, 1)[:, None]
        off = ((sizes < _OFF * sizes.sum()) & ~self.layout.directed)[:, None] & (lengths > 0)
        aims = np.where(off, primers / lengths, directions)
        return self.fly(flown.controls._replace(directions=aims)) if off.any() else flown

    def _polished(self, flown: FlownControls) -> FlownControls:
        for _ in range(_CORRECTIONS):
            trial, miss = self.about(flown).corrected(), self.limits.largest_miss(flown)
            if trial.status != Status.OK or (miss <= 1 and not self.limits.largest_miss(trial) < miss / 2):
                break
            flown = trial
        return flown
