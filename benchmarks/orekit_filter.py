"""The peer of `benchmarks.navigation`: Orekit's Kalman filter on position fixes. It needs Java."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Case(NamedTuple):
    """In km and s. `white` is the root of the acceleration's spectral density."""

    mu: float = 398600.435507
    radius: float = 6378.137
    j2: float = 1.08262668e-3
    x0: tuple[float, ...] = (27.72, 4647.6, 5060.7, -7.0108, -2.1792, 2.0415)
    prior: tuple[float, ...] = (1, 1, 1, 1e-3, 1e-3, 1e-3)
    sigma: float = 0.01
    every: float = 10.0
    duration: float = 172800.0
    white: float = 3e-8


def prepared(case: Case) -> Callable[[], np.ndarray]:
    """A function that filters exact fixes, all within Java, and returns the sigmas at the end."""
    import jpype
    import orekit_jpype

    orekit_jpype.initVM()
    orekit: Any = jpype.JPackage("org").orekit
    hipparchus: Any = jpype.JPackage("org").hipparchus
    vector, frame = hipparchus.geometry.euclidean.threed.Vector3D, orekit.frames.FramesFactory.getGCRF()
    start, x0 = orekit.time.AbsoluteDate.ARBITRARY_EPOCH, 1e3 * np.array(case.x0)
    orbit = orekit.orbits.CartesianOrbit(
        orekit.utils.PVCoordinates(vector(x0[:3]), vector(x0[3:])), frame, start, 1e9 * case.mu
    )

    def builder() -> Any:
        # One step of the classical method between fixes is the cheapest that keeps the covariance.
        conversion = orekit.propagation.conversion
        steps = conversion.ClassicalRungeKuttaIntegratorBuilder(case.every)
        made = conversion.NumericalPropagatorBuilder(orbit, steps, orekit.orbits.PositionAngleType.TRUE, 1.0)
        made.addForceModel(
            orekit.forces.gravity.J2OnlyPerturbation(1e9 * case.mu, 1e3 * case.radius, case.j2, frame)
        )
        return made

    propagator, fixes = builder().buildPropagator(), jpype.JClass("java.util.ArrayList")()
    satellite = orekit.estimation.measurements.ObservableSatellite(0)
    for time in np.arange(case.every, case.duration + 1, case.every):
        date = start.shiftedBy(float(time))
        position = propagator.propagate(date).getPosition()
        fixes.add(orekit.estimation.measurements.Position(date, position, 1e3 * case.sigma, 1.0, satellite))

    h, matrix = case.every, hipparchus.linear.MatrixUtils.createRealMatrix
    noise = (1e3 * case.white) ** 2 * np.kron([[h**3 / 3, h**2 / 2], [h**2 / 2, h]], np.eye(3))
    each = (matrix(jpype.JArray.of(own)) for own in (np.diag(1e6 * np.square(case.prior)), noise))
    provider = orekit.estimation.sequential.ConstantProcessNoise(*each)

    def sigmas() -> np.ndarray:
        estimator = (
            orekit.estimation.sequential.KalmanEstimatorBuilder()
            .addPropagationConfiguration(builder(), provider)
            .build()
        )
        estimator.processMeasurements(fixes)
        return 1e-3 * np.sqrt(np.diag(np.array(estimator.getPhysicalEstimatedCovarianceMatrix().getData())))

    return sigmas
