import io
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.logs.reading import read_log
from tests.io.samples import EDGES, as_csv, cells, columns


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(2**40)
    with pytest.raises(InputError, match="1,099,511,627,776 bytes; the limit is"):
        read_log(tmp_path / "log.csv", EDGES)


def test_a_small_file_that_claims_a_huge_array_is_refused(tmp_path):
    header = io.BytesIO()
    about = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, about)
    with zipfile.ZipFile(tmp_path / "log.npz", "w") as archive:
        archive.writestr("pump.x1.npy", header.getvalue())
    with h5py.File(tmp_path / "log.mat", "w") as file:
        file.create_dataset("pump_x1", (10**12,), "f8", chunks=(1000,))
    for name in ("log.npz", "log.mat"):
        with pytest.raises(InputError, match="1,000,000,000,000 values; the limit is"):
            read_log(tmp_path / name, EDGES)


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        *((limit, "log.csv") for limit in ("VALUES", "SAMPLES", "LINES", "UNITS", "CHANNELS")),
        *((limit, "log.csv") for limit in ("NEIGHBOURS", "NEIGHBOUR_VALUES")),
        *((limit, "log.xlsx") for limit in ("SHEET_CELLS", "UNPACKED_BYTES")),
        *((limit, "log.parquet") for limit in ("SAMPLES", "UNPACKED_BYTES")),
    ],
)
def test_each_limit_is_enforced(tmp_path, monkeypatch, limit, name):
    path, frame = tmp_path / name, pd.DataFrame(columns())
    if name == "log.csv":
        path.write_text(as_csv(cells()))
    else:
        (frame.to_excel if name == "log.xlsx" else frame.to_parquet)(path)
    lowered = getattr(limits, limit)._replace(most=1)
    monkeypatch.setattr(limits, limit, lowered)
    with pytest.raises(InputError, match=f"{lowered.what}; the limit is 1$"):
        read_log(path, EDGES)
