"""A trajectory as data, the function that flies it, and the propagators that it can be flown by.

Terms:
    node: A point between the start and the end at which an impulse is applied; it may be zero.
    arc: The flight from one node to the next, coasting or under one constant `Firing`.
    stop: A numbered time of a reference trajectory. Propagators that are built on a reference, `OnMesh`
        and `Linearised`, fly only from one stop to another.
    Φ, Γx: The derivative of the state by the initial state, and by the controls.
"""
