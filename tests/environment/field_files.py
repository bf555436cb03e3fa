"""Made-up gravity fields, as text in each format."""

import numpy as np

MU, RADIUS = 4902.8, 1738.0


def made_up(degree):
    c, s = np.tril(np.random.default_rng(degree).normal(size=(2, degree + 1, degree + 1)) * 1e-6)
    c[:2], s[:2], s[:, 0], c[0, 0], c[2, 0] = 0, 0, 0, 1, -9.09e-5
    return c, s


def text_of(kind, degree=4, c_and_s=None, mu=MU, radius=RADIUS):
    """A field file as its makers lay it out."""
    c, s = c_and_s or made_up(degree)
    rows = [(n, m, c[n, m], s[n, m]) for n in range(2, degree + 1) for m in range(n + 1)]
    if kind == "gfc":
        head = (
            f"radius of a body is in metres\nproduct_type gravity_field\ngravity_constant {mu * 1e9:.15E}\n"
            f"radius {radius * 1e3:.15E}\nmax_degree {degree}\nnorm fully_normalized\ntide_system tide_free\n"
            "end_of_head ====\ngfc 0 0 1.0d0 0.0d0 0.0d0 0.0d0\n"
        )
        by_order = sorted(rows, key=lambda row: row[1])
        return head + "".join(
            "gfc {:4} {:4} {:.14E} {:.14E} 1e-12 1e-12\n".format(*r).replace("E", "D") for r in by_order
        )
    if kind == "cof":
        head = "COMMENT   1\nC made up\n"
        head += f"POTFIELD{degree:3}{degree:3}  0 {mu * 1e9:.14e} {radius * 1e3:.14e} 1.0e+00\n"
        return (
            head
            + "".join(
                f"RECOEF  {n:3}{m:3}   {c:21.14e}" + f"{s:21.14e}" * (m > 0) + "\n" for n, m, c, s in rows
            )
            + "END\n"
        )
    head = f" {radius:.16E}, {mu:.16E}, 0.1E-03,{degree:5},{degree:5},    1, 0.0E+00, 0.0E+00   \r\n"
    return head + "".join(
        "{:5},{:5},{:23.14E},{:23.14E}, 1.0E-11, 1.0E-11  \r\n".format(*row) for row in rows
    )
