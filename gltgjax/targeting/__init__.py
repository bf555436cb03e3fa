"""Impulsive targeting: the problem, the corrector that solves it, and the derivative of a solution.

`solve` turns a `Problem` into `Nodes` and a `Shooting` problem, runs `corrector.correct` on it, and makes
a `Plan` of the best `Point`.

Terms:
    controls: The unknowns as one vector: each node's time, the end time, and then each node's impulse.
    row: One scalar constraint, from a goal or from the event that times a burn.
    waypoint: A node at which some rows apply.
    residual, miss: Achieved minus wanted for each row; the miss is in tolerances, so it is met within ±1.
    H, Γx, Γ: The derivative of the rows by the state, of the state by the controls, and their product.
    phase: The burns between one target and the next, with the targets that they aim at.
"""
