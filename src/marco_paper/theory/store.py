"""Tables on disk: several in one stored run at full precision, or one in a CSV."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from marco_paper import runs
from marco_paper.files import PathLike, damaged

Tables = dict[str, pd.DataFrame]


def save_tables(path: PathLike, settings: Mapping[str, Any], tables: Tables) -> None:
    arrays = {
        f"{name}.{column}": values.tolist()
        for name, table in tables.items()
        for column, values in table.items()
    }
    runs.save(path, {"settings": dict(settings)}, arrays)


def load_tables(path: PathLike) -> Tables:
    columns: dict[str, dict] = defaultdict(dict)
    for key, values in runs.load(path).arrays.items():
        name, column = key.split(".")
        columns[name][column] = values
    return {name: pd.DataFrame(table) for name, table in columns.items()}


def read_table(path: PathLike) -> pd.DataFrame:
    try:
        return pd.read_csv(path, converters={"image": str})  # a file may be called 007 or NA
    except ValueError as error:
        raise damaged(path, error) from error
