"""The flags of `jaxclust fit ppmx`."""

from jaxclust.models.command import COVARIATES, Command, names
from jaxclust.models.ppmx.model import GUIDES

COMMAND = Command(
    "ppmx",
    "regression with covariate-guided clusters",
    needed={"response": "the response"},
    optional={"id": "the items' ids (the line numbers)"},
    lists=COVARIATES | GUIDES,
    flags={
        "--family": {
            "type": str.lower,
            "choices": ["gaussian", "ordinal"],
            "help": "ordinal is for a binary or ordered response (gaussian)",
        },
        "--levels": {
            "type": names,
            "metavar": "A,B",
            "help": "an ordinal response's, from the lowest",
        },
    },
)
