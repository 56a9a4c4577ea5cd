"""The flags of `jaxclust fit gap-times`."""

from jaxclust.models.command import COVARIATES, Command
from jaxclust.models.ppmx.model import CLUSTERS_FLAG, SIMILARITY_FLAG

COMMAND = Command(
    "gap-times",
    "clusters of subjects by their times between recurrent events",
    needed={"subject": "subject ids"},
    optional={
        "gap": "gap lengths",
        "order": "the order of a subject's gaps (that of the rows)",
        "event": "0 for a censored last gap",
        "start": "instead of --gap: when each gap starts",
        "stop": "and when it stops",
        "date": "instead of --gap: the date of each event",
        "end": "and the end of follow-up",
    },
    lists=COVARIATES
    | {"time_varying": "covariates that change between gaps"}
    | SIMILARITY_FLAG
    | {"cluster_specific": "with --clusters: covariates whose effects differ by cluster"},
    flags={"--clusters": CLUSTERS_FLAG},
)
