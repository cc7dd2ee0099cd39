from gpujax_web import models
from gpujax_web.analysis.sweep import sample, sweep
from gpujax_web.model.model import Model
from gpujax_web.results.layout import Regime
