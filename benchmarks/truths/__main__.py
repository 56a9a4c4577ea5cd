"""Reported numbers against planted truths: `python -m benchmarks.truths [PART] [--only TEXT]`.

Set JAXCLUST_ROWS to a folder to keep each fit's rows there, and to resume from them.
"""

from __future__ import annotations

import argparse

from benchmarks.truths import defaults, fits, subgroups

PARTS = {"defaults": defaults, "subgroups": subgroups}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="all parts by default")
    parser.add_argument("--only", default="", help='part of the studies\' names, as in "RPC local"')
    options = parser.parse_args()
    chosen = {
        name: [study for study in part.studies() if options.only in study.name]
        for name, part in PARTS.items()
        if options.part in (None, name)
    }
    if not any(chosen.values()):
        parser.error(f"No study has {options.only!r} in its name.")
    for name, studies in chosen.items():
        if studies:
            print(f"== {name}", flush=True)
            PARTS[name].report(fits.rows_of(studies, PARTS[name].assess, name))


if __name__ == "__main__":
    main()
