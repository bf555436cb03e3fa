"""Dispersion analysis: error models, the closed loop, linear covariance, the Monte Carlo and design.

One Monte Carlo sample takes this path:

- `campaign.Campaign.monte_carlo` gives the sample's number to `running.sampler`, which shares the numbers
  among cores or GPUs.
- `draws.draw` turns the seed and that number into standard normal numbers.
- `simulate.simulate` starts the flight (`navigation.Dispersed`) and passes the nodes in turn. At each, a
  trigger (`triggers`) propagates to it, a navigator (`navigation`) estimates the state, a policy
  (`policies`) commands a burn, and an engine (`engines`) executes it with errors. `table.NodeBuilder`
  chose these parts.
- `outcomes.Outcomes` measures the flight and returns its row of the `Samples`.
- If the shared mesh was too coarse for it, or a solve failed there, `running` flies it again adaptively.

Terms:
    plan, nominal: The flight without errors.
    truth, estimate: A sample's real state, and what navigation believes it to be.
    node: A burn, or a point at which a target applies. The nodes in order are called the table.
    stop: A numbered time of the plan at which propagation can pause. Each node has at least one.
    mesh: The integration steps that all samples share. A sample's own times stretch them.
    pilots: A few hundred widely dispersed samples, flown when a campaign is built, to choose the mesh and
        to fit first guesses.
    warm start: The first guess of a sample's retargeting solve, with its Jacobian.
    story: A sample's navigation errors and random accelerations at each node, as `story` computes them.
    booked mass: The mass as the flight team computes it from the commands; the true one differs.
"""
