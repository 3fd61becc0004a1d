"""Each model and each scheme, once, in UFL.

A model says what happens at a point (`Reaction`). A scheme turns that into one linear equation
per species and step (`Step`), and `weak` states it in space. The driver's compiled kernels are
generated from these same expressions.
"""

from ecotone.forms.competition import competition
from ecotone.forms.custom import custom
from ecotone.forms.lotka_volterra import lotka_volterra
from ecotone.forms.predator_prey import predator_prey
from ecotone.forms.reaction import Model
from ecotone.forms.schemes import Scheme, decoupled, imex, positive, semi_implicit

MODELS: dict[str, Model] = {
    "competition": competition,
    "lotka-volterra": lotka_volterra,
    "predator-prey": predator_prey,
    "custom": custom,
}

SCHEMES = {
    "dbe": Scheme(decoupled, order=1),
    "dbdf2": Scheme(decoupled, order=2),
    "semi-implicit": Scheme(semi_implicit, order=1, sequence=("predator", "prey")),
    "imex": Scheme(imex, order=1, explicit=True),
    "positive": Scheme(positive, order=1),
}
