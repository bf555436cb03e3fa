"""An orbit insertion like MAVEN's: 33 minutes of thrust, into an orbit of 35 hours."""

import gltgjax as gj

MU, RADIUS, MASS, ISP, THRUST = 42828.375, 3396.0, 2440.0, 228.0, 1150.0
PERIOD = 35 * 3600.0
_A = -4262.0
X0 = gj.elements.from_classical([_A, 1 - (RADIUS + 450) / _A, 1.3, 0.0, 0.0, -2.06], MU, size="a")


def problem(period=PERIOD):
    burn = gj.Maneuver("periapsis", direction="anti_velocity")
    return gj.Problem(
        gj.ZonalGravity(MU, RADIUS), X0, 0.0, [burn], gj.Target(MU, radius=RADIUS, period=period)
    )


def vehicle(thrust=THRUST, cutoff="accelerometer", propellant=1100.0):
    return gj.Vehicle(MASS, gj.Thruster(thrust, ISP, cutoff=cutoff), propellant=propellant)


def errors(scale=1.0, magnitude=1e-3):
    return gj.Errors(
        gj.Spread([5, 5, 5, 5e-6, 5e-6, 5e-6]),
        execution=gj.Gates(magnitude_proportional=magnitude, pointing_proportional=5e-3),
        engine=gj.EngineErrors(thrust=scale * 5e-3, isp=scale * 5e-3, timing=scale),
        mass=5.0 * scale,
    )
