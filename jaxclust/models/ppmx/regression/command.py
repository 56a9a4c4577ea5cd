"""The flags of `jaxclust fit ppmx`."""

from jaxclust.models.command import Command, names, sizes
from jaxclust.models.ppmx.model import SIMILARITY_FLAG
from jaxclust.models.ppmx.regression.study.response import FAMILIES

COMMAND = Command(
    "ppmx",
    "regression with covariate-guided clusters",
    needed={"response": "the response"},
    optional={"id": "the items' ids (the line numbers)"},
    lists={"covariates": "covariates, and interactions such as arm:age"}
    | SIMILARITY_FLAG
    | {
        "common": "with --clusters: covariates whose coefficients all clusters share",
        "smooth": "with --clusters: numbers that have a shared curve (all with over 12 values)",
    },
    flags={
        "--clusters": {
            "dest": "n_clusters",
            "type": sizes,
            "metavar": "K",
            "help": "find so many subgroups by a mixture of experts; a range like 1-4 chooses",
        },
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
            "help": "an ordinal response's, from the lowest",
        },
    },
)
