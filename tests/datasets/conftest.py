import h5py
import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def write_stead():
    """Writes a pair of files as STEAD has them. Trace k holds k+1 on Z, k+0.2 on N and k+0.3 on E."""

    def write(stem, numbers=range(12), groups=("data", "data")):
        rows = [
            {
                "network_code": "NA",
                "receiver_code": "007",
                "p_arrival_sample": 700.5 if k % 4 else None,
                "p_status": ["", "manual", "manual", "autopicker"][k % 4],
                "s_arrival_sample": 1894.0 if k % 4 else None,
                "s_status": ["", "manual", "automatic", "manual"][k % 4],
                "source_id": f"00{k // 4}" if k % 4 else "None",
                "source_magnitude": 3.6 if k % 4 else "nan",
                "source_distance_km": 10.0 * k,
                "snr_db": f"[ {k}.   {k + 1}.5  {k + 3}.  ]" if k % 4 else "",
                "coda_end_sample": "[[ 2896.]]",
                "trace_category": "earthquake_local" if k % 4 else "noise",
                "trace_name": f"007.NA_{k}",
            }
            for k in numbers
        ]
        stem.parent.mkdir(exist_ok=True)
        pd.DataFrame(rows).to_csv(stem.with_suffix(".csv"), index=False)
        with h5py.File(stem.with_suffix(".hdf5"), "w") as file:
            for k in numbers:
                samples = np.tile(np.float32([k + 0.3, k + 0.2, k + 1]), (6000, 1))
                file[f"{groups[k % 4 == 0]}/007.NA_{k}"] = samples
        return stem.parent

    return write
