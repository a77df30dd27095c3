"""What the COVID-19 scripts share. Each takes the folder of the data as its argument.

The data derive from github.com/stefanheyder/dissertation, and are not part of this package.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

KEYS = dict.fromkeys(["ags", "ags_home", "ags_work"], str)  # they have leading zeros


def parser(description):
    made = argparse.ArgumentParser(description=description)
    made.add_argument("folder", type=Path, help="the folder of the COVID-19 tables")
    return made


def read(folder, name, *columns):
    """Return these columns of a comma-separated UTF-8 file. The last must hold numbers."""
    try:
        table = pd.read_csv(folder / name, dtype=KEYS, usecols=columns).dropna(how="all")
        table[columns[-1]] = pd.to_numeric(table[columns[-1]])
        for column in {"date", "week"}.intersection(columns):
            table[column] = pd.to_datetime(table[column], format="%Y-%m-%d")
        if table.isna().any(axis=None):
            raise ValueError(f"line {2 + table.isna().any(axis=1).idxmax()} has an empty cell")
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"Cannot read {folder / name}: {error}\nIt must be comma-separated UTF-8, with ISO "
            f"dates and the columns {', '.join(columns)}."
        ) from None
    return table


def scores(quantiles, levels, truth):
    """Summarise forecasts that are given as quantiles (levels, cases)."""
    levels, at = np.array(levels)[:, None], dict(zip(np.round(levels, 3), quantiles, strict=True))
    gaps = np.asarray(truth) - quantiles
    return {
        "MAE": np.abs(truth - at[0.5]).mean(),
        "WIS": 2 * (gaps * (levels - (gaps < 0))).mean(),
        "50% coverage": 100 * ((at[0.25] <= truth) & (truth <= at[0.75])).mean(),
        "95% coverage": 100 * ((at[0.025] <= truth) & (truth <= at[0.975])).mean(),
    }
