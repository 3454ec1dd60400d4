"""Writers of one table in each table-like format. A table is a dictionary of columns, by their titles."""

import struct

import h5py
import numpy as np
import pandas as pd
from scipy.io import savemat


def write_csv(path, table):
    pd.DataFrame(table).to_csv(path, index=False)


def write_parquet(path, table):
    pd.DataFrame(table).to_parquet(path)


def write_sheet(path, table):
    pd.DataFrame(table).to_excel(path, index=False)


def write_npy(path, table):
    np.save(path, np.rec.fromarrays(list(table.values()), names=list(table)))


def write_npz(path, table):
    np.savez_compressed(path, **table)


def write_mat(path, table):
    savemat(path, table, do_compression=True)


def write_labelled_mat(path, table):
    savemat(path, {"data": np.column_stack(list(table.values())), "labels": list(table)})


def write_hdf5_mat(path, table):
    """As MATLAB 7.3 has a struct of a matrix and a cell array of labels: transposed, and text in 16 bits."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["recording/data"] = np.array(list(table.values()))
        references = []
        for index, title in enumerate(table):
            label = file.create_dataset(f"#refs#/{index}", data=np.array([[ord(one)] for one in title], "u2"))
            label.attrs["MATLAB_class"] = np.bytes_("char")
            references.append([label.ref])
        labels = file.create_dataset("recording/labels", data=references, dtype=h5py.ref_dtype)
        labels.attrs["MATLAB_class"] = np.bytes_("cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def xdf_stream(number, stamps, columns, rate, kind="ECG", unit=""):
    """The chunks of one stream. Without a `rate` it is one of markers."""
    channels = "".join(f"<channel><label>{title}</label><unit>{unit}</unit></channel>" for title in columns)
    header = f"""<info><name>s</name><type>{kind}</type><channel_count>{len(columns)}</channel_count>
    <nominal_srate>{rate}</nominal_srate><channel_format>{"double64" if rate else "string"}</channel_format>
    <desc><channels>{channels}</channels></desc></info>"""
    samples = struct.pack("<BI", 4, len(stamps))
    for stamp, *row in zip(stamps, *columns.values(), strict=True):
        samples += struct.pack("<Bd", 8, stamp)
        if rate:
            samples += struct.pack(f"<{len(row)}d", *row)
        else:
            samples += bytes([1, len(row[0])]) + row[0].encode()
    own = struct.pack("<I", number)
    return xdf_chunk(2, own + header.encode()) + xdf_chunk(3, own + samples)


def xdf_chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def xdf(*streams):
    return b"XDF:" + xdf_chunk(1, b"<info><version>1.0</version></info>") + b"".join(streams)


def write_xdf(path, table):
    columns = dict(table)
    stamps = columns.pop("time")
    path.write_bytes(xdf(xdf_stream(1, stamps, columns, round(1 / np.median(np.diff(stamps))))))


def acq(rate, channels):
    """AcqKnowledge 3.7. Each of the `channels` is its name, unit, step, and integers at the same rate."""
    length = len(channels[0][3])
    graph = struct.pack("<hIihhhd", 0, 38, 1894, len(channels), 0, 0, 1000 / rate).ljust(1894, b"\0")
    headers = b""
    for number, (name, unit, step, _) in enumerate(channels):
        fields = (252, number, name.encode(), unit.encode(), length, step, 0, number, 1)
        headers += struct.pack("<ih40s22x20siddh140xh", *fields)
    types = struct.pack("<hh", 4, 0) + struct.pack("<hh", 2, 2) * len(channels)
    frames = np.column_stack([counts for *_, counts in channels]).astype("<i2")
    return graph + headers + types + frames.tobytes() + struct.pack("<ii", 4, 0)


WRITERS = {
    "a.csv": write_csv,
    "a.parquet": write_parquet,
    "a.xlsx": write_sheet,
    "a.ods": write_sheet,
    "a.npy": write_npy,
    "a.npz": write_npz,
    "a.mat": write_mat,
    "labelled.mat": write_labelled_mat,
    "hdf5.mat": write_hdf5_mat,
    "a.xdf": write_xdf,
}
