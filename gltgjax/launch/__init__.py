"""How a launcher's injection errors carry through to the arrival at a planet.

`analyze` gives the dispersion, linearly and sample by sample; `chain` gives the stages on the way.
"""

from gltgjax.launch.analysis import Analysis, analyze
from gltgjax.launch.injection import injection_covariance, to_inertial
from gltgjax.launch.stages import from_inclination_view, to_inclination_view
from gltgjax.launch.transfer import Transfer
from gltgjax.launch.whole_chain import Chain, chain

__all__ = [
    "Analysis",
    "Chain",
    "Transfer",
    "analyze",
    "chain",
    "from_inclination_view",
    "injection_covariance",
    "to_inclination_view",
    "to_inertial",
]
