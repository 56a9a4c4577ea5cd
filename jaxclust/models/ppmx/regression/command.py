"""The flags of `jaxclust fit ppmx`."""

from jaxclust.models.command import Command, names
from jaxclust.models.ppmx.model import CLUSTERS_FLAG, SIMILARITY_FLAG
from jaxclust.models.ppmx.regression.study.response import FAMILIES

COMMAND = Command(
    "ppmx",
    "a mixture of regressions, whose clusters have similar covariates",
    needed={"response": "the response"},
    optional={"id": "the items' ids (the line numbers)"},
    lists={"covariates": "covariates, and interactions such as arm:age"}
    | SIMILARITY_FLAG
    | {
        "common": "with --clusters: covariates whose coefficients all clusters share",
        "smooth": "with --clusters: covariates with a shared spline (numbers with over 12 values)",
    },
    flags={
        "--clusters": CLUSTERS_FLAG,
        "--family": {
            "type": str.lower,
            "choices": list(FAMILIES),
            "help": "binary, binomial and ordinal have a probit link (gaussian)",
        },
        "--transform": {
            "type": str.lower,
            "choices": ["log"],
            "help": "model the logarithm of a positive response, and predict in its own units",
        },
        "--levels": {
            "type": names,
            "metavar": "A,B",
            "help": "the levels of an ordinal response, from the lowest",
        },
    },
)
