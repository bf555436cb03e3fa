"""Small SPK files of each type, written by SPICE."""

import ctypes

import numpy as np
import spiceypy
from spiceypy.utils.libspicehelper import libspice

from gltgjax.environment.bodies import BODIES

T0, CRAFT = 8e8, -77
RANDOM = np.random.default_rng(0)
EPOCHS = T0 + np.cumsum(10 ** RANDOM.uniform(3, 3.7, 210))
START, END = EPOCHS[0], EPOCHS[-1]
ORBIT = [1.2e8, 0.3, 0.4, 1.0, 2.0, 0.5, T0, BODIES["Sun"].mu]


def write_spk(
    path, kind, degree=7, *, body=CRAFT, center=10, frame="J2000", epochs=EPOCHS, orbit=ORBIT, noise=0.0
):
    """A conic, with `noise` (km) that tells one polynomial from the next."""
    rows = np.array([spiceypy.conics(orbit, t) for t in epochs])
    rows[:, :3] += noise * np.random.default_rng(1).normal(size=(len(rows), 3))
    handle = spiceypy.spkopn(str(path), "test", 0)
    head = (handle, body, center, frame, epochs[0], epochs[-1], "test")
    if kind in (9, 13):
        (spiceypy.spkw09 if kind == 9 else spiceypy.spkw13)(*head, degree, len(epochs), rows, epochs)
    else:
        write_differences(kind, head, rows[1:], epochs)
    spiceypy.spkcls(handle)
    return path


def write_differences(kind, head, rows, epochs):
    """Types 1 and 21, with made-up differences. Their writers have only the Fortran form."""
    terms, random, lines = 15 if kind == 1 else 25, np.random.default_rng(2), []
    for row, end, step in zip(rows, epochs[1:], np.diff(epochs), strict=True):
        table = 1e-6 * 0.3 ** np.arange(terms) * random.normal(size=(3, terms))
        orders = [terms - 1, terms - 2, terms - 2, terms - 3]
        lines.append(
            np.r_[end, step * np.arange(1, terms + 1), row.reshape(2, 3).T.ravel(), table.ravel(), orders]
        )
    kinds = {int: ctypes.c_int, np.float64: ctypes.c_double}
    values = [*head, len(lines), *[len(lines[0])] * (kind == 21)]
    arguments = [v.encode() if isinstance(v, str) else ctypes.byref(kinds[type(v)](v)) for v in values]
    arrays = [np.ascontiguousarray(each) for each in (lines, epochs[1:])]
    getattr(libspice, f"spkw{kind:02}_")(*arguments, *(a.ctypes for a in arrays), len(head[3]), len(head[6]))
    assert not spiceypy.failed()
