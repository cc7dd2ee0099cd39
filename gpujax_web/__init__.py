"""Map the dynamics of ecological models over their parameters."""

from gpujax_web import models
from gpujax_web._version import __version__ as __version__
from gpujax_web.analysis.bifurcation import bifurcation
from gpujax_web.analysis.equilibria import equilibria
from gpujax_web.analysis.simulate import simulate
from gpujax_web.analysis.spectrum import lyapunov_spectrum
from gpujax_web.analysis.sweep import sample, sweep
from gpujax_web.analysis.verify import verify
from gpujax_web.model.foodweb import FoodWeb
from gpujax_web.model.model import Model
from gpujax_web.results import accessor as _accessor  # noqa: F401 (registers .gw)
from gpujax_web.results.layout import Regime
from gpujax_web.widget.explore import explore

__all__ = [
    "FoodWeb",
    "Model",
    "Regime",
    "bifurcation",
    "equilibria",
    "explore",
    "lyapunov_spectrum",
    "models",
    "sample",
    "simulate",
    "sweep",
    "verify",
]
