"""Public data sets for examples and tests. Each function reads a bundled table."""

from importlib import resources
from typing import Any

import pandas as pd

__all__ = [
    "campylobacter",
    "hus",
    "influenza",
    "lynx",
    "nile",
    "seatbelts",
    "sp500",
    "ukgas",
    "us_gnp",
]


def _read(file: str, **options: Any) -> pd.DataFrame:
    with resources.as_file(resources.files(__name__) / file) as path:
        return pd.read_csv(path, **options)


def _dated(file: str, period: str) -> pd.DataFrame:
    table = _read(file, index_col=0)
    dates = pd.PeriodIndex(table.index, freq=period).to_timestamp()
    return table.set_axis(pd.DatetimeIndex(dates, freq="infer", name=table.index.name))


def seatbelts() -> pd.DataFrame:
    """Monthly road casualties in Great Britain, 1969-84, indexed by month.

    The columns are `van_killed`, `drivers`, `front`, `rear`, and `law`, which is 1 once seat belts
    were compulsory. From Harvey and Durbin (1986), by way of R's `datasets::Seatbelts`.

    Examples
    --------
    >>> ssm.datasets.seatbelts().shape
    (192, 5)
    """
    return _dated("seatbelts.csv", "M")


def sp500() -> pd.DataFrame:
    """Daily returns of the S&P 500, 1990-99, in the column `return_percent`.

    From R's `MASS::SP500`.

    Examples
    --------
    >>> len(ssm.datasets.sp500())
    2780
    """
    return _read("sp500.csv").rename_axis("day")


def nile() -> pd.DataFrame:
    """The annual `flow` of the Nile, 1871-1970, indexed by year.

    From Cobb (1978), by way of R's `datasets::Nile`.

    Examples
    --------
    >>> int(ssm.datasets.nile().loc[1871, "flow"])
    1120
    """
    return _read("nile.csv", index_col=0)


def lynx() -> pd.DataFrame:
    """The lynx `trapped` each year along Canada's Mackenzie River, 1821-1934, indexed by year.

    From Campbell and Walker (1977), by way of R's `datasets::lynx`.

    Examples
    --------
    >>> int(ssm.datasets.lynx().loc[1821, "trapped"])
    269
    """
    return _read("lynx.csv", index_col=0)


def ukgas() -> pd.DataFrame:
    """Quarterly `gas` consumption in the UK, 1960-86, indexed by the quarter's first day.

    From R's `datasets::UKgas`.

    Examples
    --------
    >>> len(ssm.datasets.ukgas())
    108
    """
    return _dated("ukgas.csv", "Q")


def campylobacter() -> pd.DataFrame:
    """Weekly `cases` of campylobacteriosis in Germany, 2002-11, indexed by week.

    From the Robert Koch-Institut, by way of R's `surveillance::campyDE`.

    Examples
    --------
    >>> int(ssm.datasets.campylobacter()["cases"].iloc[0])
    514
    """
    return _dated("campylobacter.csv", "D")


def influenza() -> pd.DataFrame:
    """Weekly influenza cases, 2001-08, in 140 southern German districts: one column per district.

    From the Robert Koch-Institut, by way of R's `surveillance::fluBYBW`.

    Examples
    --------
    >>> ssm.datasets.influenza().shape
    (416, 140)
    """
    return _read("influenza_districts.csv.gz").rename_axis(index="week", columns="district")


def hus() -> pd.DataFrame:
    """The dates of hospitalisation (`dHosp`) and report (`dReport`) of 630 cases of HUS.

    The 2011 O104:H4 outbreak in Germany. From the Robert Koch-Institut, by way of R's
    `surveillance::husO104Hosp`.

    Examples
    --------
    >>> ssm.datasets.hus().shape
    (630, 2)
    """
    return _read("hus_line_list.csv", parse_dates=["dHosp", "dReport"])


def us_gnp() -> pd.DataFrame:
    """The quarterly `growth` of US real GNP in per cent, 1951-84, indexed by quarter.

    From Hamilton (1989), by way of statsmodels.

    Examples
    --------
    >>> ssm.datasets.us_gnp().shape
    (135, 1)
    """
    return _dated("us_gnp.csv", "Q")
