"""Writes a run's final paths where AequilibraE writes its path files."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import ipc, parquet

from .files import replacing

PATHS_FORMAT = 1


def write_paths(paths: pd.DataFrame, folder: Path, extension: str) -> Path:
    table = pa.Table.from_pandas(paths.drop(columns="links"), preserve_index=False)
    table = table.append_column("links", pa.array(paths.links, pa.large_list(pa.int64())))
    table = table.replace_schema_metadata({"aeq_capacity_paths_format": str(PATHS_FORMAT)})
    target = folder / f"paths.{extension}"
    with replacing(target) as scratch:
        folder.mkdir(parents=True, exist_ok=True)
        if extension == "parquet":
            parquet.write_table(table, scratch)
        else:
            with ipc.new_file(str(scratch), table.schema, options=ipc.IpcWriteOptions(compression="lz4")) as file:
                file.write_table(table)
    return target
