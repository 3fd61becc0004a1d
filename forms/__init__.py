"""The mathematics, in UFL.

    schemes.py    the complete a and L of one species' step, for each scheme
    step.py       what those forms are made from, and a scheme's traits
    movement.py   diffusion, drift and the boundary terms
    competition.py, lotka_volterra.py, predator_prey.py, custom.py    the models' reactions
    model.py      a model's keys and traits, and extra terms

`app/driver.py` assembles and solves these forms. The tuned paths derive their loops from them.
"""

from ecotone.forms import schemes
from ecotone.forms.competition import COMPETITION
from ecotone.forms.custom import CUSTOM
from ecotone.forms.lotka_volterra import LOTKA_VOLTERRA
from ecotone.forms.predator_prey import PREDATOR_PREY

MODELS = {model.name: model for model in (COMPETITION, LOTKA_VOLTERRA, PREDATOR_PREY, CUSTOM)}

SCHEMES = {
    scheme.name: scheme
    for scheme in (
        schemes.DBE,
        schemes.DBDF2,
        schemes.SEMI_IMPLICIT,
        schemes.IMEX,
        schemes.POSITIVE,
        schemes.COUPLED_BE,
        schemes.COUPLED_BDF2,
        schemes.ADAPTIVE,
    )
}
