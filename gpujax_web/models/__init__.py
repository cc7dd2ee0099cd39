"""The catalogue: the systems of five papers, each as a function that returns a ``Model``.

Keywords replace default parameters. Where a paper has several figures with values of their own,
the first argument names the figure.
"""

from gpujax_web.models.chattopadhyay import switching_predation
from gpujax_web.models.fussmann import (
    one_predator_two_prey,
    three_basal_web,
    tritrophic_chain,
    two_predators_one_prey,
)
from gpujax_web.models.namba import intraguild_predation, intraguild_with_fourth
from gpujax_web.models.vandermeer import (
    chain_to_competition,
    polyphagy_to_chain,
    polyphagy_to_competition,
)

__all__ = [
    "chain_to_competition",
    "intraguild_predation",
    "intraguild_with_fourth",
    "one_predator_two_prey",
    "polyphagy_to_chain",
    "polyphagy_to_competition",
    "switching_predation",
    "three_basal_web",
    "tritrophic_chain",
    "two_predators_one_prey",
]
