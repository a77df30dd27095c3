"""Which seeds to run: SSM_GENERATED gives their number, and SSM_FIRST_SEED the first."""

import os

IS_LONG_RUN = "SSM_GENERATED" in os.environ


def seeds(usual_count, usual_first=0):
    if not IS_LONG_RUN:
        return range(usual_first, usual_first + usual_count)
    first = int(os.environ.get("SSM_FIRST_SEED", 0))
    return range(first, first + int(os.environ["SSM_GENERATED"]))
