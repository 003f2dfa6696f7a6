"""Instrument formats: measured files against what their sources say, and files made here."""

import zipfile

import h5py
import jcamp
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc

# The shape, the first values, and the ends of each axis.
EXPECTED = {
    "cary_eclipse_eem.csv": ((186, 47), [0.2283365577, 5.909361362], [(230, 600), (220, 450)]),
    "horiba_fluoromax4_eem.dat": ((116, 43), [5442.21108, 5022.64306], [(320, 550), (240, 450)]),
    "horiba_aqualog_eem.csv": ((16, 15), [10.26996, 7.97702], [(244.073, 277.772), (700, 672)]),
    "shimadzu_eem.TXT": ((45, 181), [2.3e-5, 1.4e-5, 2.8e-5], [None, (240, 600)]),
    "ethanol_ir_compressed.jdx": ((1764,), [41.5824699, 41.6285515], [(599.86169, 4000.36426)]),
    "benzene.spc": ((1842,), [0.10156, 0.096191, 0.090942], [(449.42996, 4000.5)]),
    "bruker_opus.0000": ((2567,), [0.000459, 0.0004219, 0.0004561], [(3998.34494, 699.38895)]),
    "perkinelmer_ftir.asc": ((3351,), [0.0009, 0.000915], [(4000, 650)]),
    "chemstation_dad.csv": ((1944, 1), [-4.0860176, -4.1136742], [(0.002, 12.95533), (220, 220)]),
    "andi_chrom_varian.cdf": ((1302,), [-7.6293945e-06, 0, 0], [(0, 1301 * 0.36862963)]),
    "andi_ms_hp.cdf": ((621,), [100147, 76290, 61531], [(301.801, 599.82)]),
    "pls_toolbox_dataset.mat": ((20, 426), [9.1202557e-05], [..., (2210.059, 1800.253)]),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_measured_files_read_as_their_source_says(shared_file, name):
    found, (shape, first, ends) = jc.io.read(shared_file(f"files/{name}")), EXPECTED[name]
    assert found.values.shape == shape and np.isfinite(found.values).all()
    np.testing.assert_allclose(found.values.ravel()[: len(first)], first, rtol=2e-4)
    for axis, expected in zip(found.axes, ends, strict=True):
        assert expected is ... or (axis is None) == (expected is None)
        if isinstance(expected, tuple):
            np.testing.assert_allclose(axis[[0, -1]], expected, rtol=1e-6)


def test_measured_units_labels_and_further_variables(shared_file):
    def read(name, *variable):
        return jc.io.read(shared_file(f"files/{name}"), *variable)

    assert read("pls_toolbox_dataset.mat").units == ("bar", "1/cm")
    assert read("andi_chrom_varian.cdf").unit == "AU" and read("benzene.spc").unit == "absorbance"
    assert read("cary_eclipse_eem.csv").labels[1][0] == "stn01_EX_220.00"
    assert read("perkinelmer_ftir.asc").units == ("1/cm",)
    assert read("bruker_opus.0000", "igsm").values.size > 2567
    assert read("andi_ms_hp.cdf", "mass_values").values.shape == (7638,)
    total = read("andi_ms_hp.cdf", "spectra").values.sum(axis=1)
    np.testing.assert_allclose(total, read("andi_ms_hp.cdf").values, rtol=1e-3)
    shapes = {"m1": (51, 96), "MATRIX": (204, 96), "spure": (4, 96), "cpure": (204, 4)}
    assert {name: read("als2004dataset.mat", name).values.shape for name in shapes} == shapes
    assert read("als2004dataset.mat", "m1").values[0, 1] == pytest.approx(0.0128524, rel=1e-5)
    with pytest.raises(ValueError, match="name the variable to read, one of m1"):
        read("als2004dataset.mat")
    peer = jcamp.readfile(shared_file("files/ethanol_ir_compressed.jdx"))
    np.testing.assert_allclose(read("ethanol_ir_compressed.jdx").values, peer["y"])


def test_measured_originals_equal_their_arrays(shared_file, measured):
    for name, file in ("amino-eem", "claus.mat"), ("dorrit-eem", "dorrit.mat"):
        found, data = jc.io.read(shared_file(f"{name}/original/{file}")), measured(name)
        np.testing.assert_allclose(found.values, data["X"], rtol=1e-6)
        np.testing.assert_allclose(found.axes[1], data["emission_nm"])
        np.testing.assert_allclose(found.axes[2], data["excitation_nm"])
    assert found.labels[0] == tuple(data["sample_code"])
    trace = jc.io.read(shared_file("gcxgc-shifted/original/1testdata.csv")).values
    np.testing.assert_allclose(trace, measured("gcxgc-shifted")["X"][0].ravel(), rtol=1e-6)


@pytest.mark.parametrize(
    "name", [n for n in EXPECTED if n[-3:] in ("jdx", "spc", "000", "cdf", "mat")]
)
def test_measured_files_cut_short_are_refused(shared_file, tmp_path, name):
    raw = shared_file(f"files/{name}").read_bytes()
    for share in 0, 0.01, 0.3, 0.9:
        (tmp_path / name).write_bytes(raw[: int(share * len(raw))])
        with pytest.raises(ValueError, match=rf"^\S*{name}[:,] [^\n]*$"):
            jc.io.read(tmp_path / name)


CUBE, NM = np.random.default_rng(0).random((3, 5, 4)), np.arange(300.0, 350, 10)


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"], file["EmAx"] = CUBE.T, NM[:, None]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def unfolded(path):
    matrix = CUBE.reshape(3, -1, order="F")
    scipy.io.savemat(path, {"X": matrix, "DimX": [3, 5, 4], "EmAx": NM}, appendmat=False)


def archive(path):
    with path.open("wb") as file:
        np.savez(file, X=CUBE, emission_nm=NM, note=np.array([{}]))


@pytest.mark.parametrize("write", [matlab_73, unfolded, archive])
def test_arrays_are_known_by_content_and_keep_their_axis(tmp_path, write):
    write(path := tmp_path / "data")
    found = jc.io.read(path)
    np.testing.assert_array_equal(found.values, CUBE)
    assert found.axes[0] is None and found.axes[1].tolist() == NM.tolist()
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged or cut short"):
        jc.io.read(path)


def test_andi_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "run.cdf", "w") as file:
        file["ordinate_values"], file["actual_sampling_interval"] = [1.0, 4, 2], 0.5
    found = jc.io.read(tmp_path / "run.cdf")
    assert found.values.tolist() == [1, 4, 2] and found.axes[0].tolist() == [0, 0.5, 1]


def test_a_workbook_and_its_formula_with_no_result(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Run 7"], [], [None, 1, 2, 4, 8], *np.column_stack([NM, CUBE[0]]).tolist():
        book.active.append(row)
    book.save(path := tmp_path / "run.xlsx")
    found = jc.io.read(path)
    np.testing.assert_allclose(found.values, CUBE[0])
    assert found.axes[1].tolist() == [1, 2, 4, 8]
    book.active["C5"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match="row 5, column 3: a formula has no saved result"):
        jc.io.read(path)


def packed(values):
    """JCAMP's differences and repeats, five values and a check to a line."""

    def letter(number, positive, negative):
        digits = str(abs(number))
        return (negative if number < 0 else positive)[int(digits[0])] + digits[1:]

    lines = []
    for start in range(0, len(values), 5):
        own = values[start : start + 6]
        tokens = [letter(step, "%JKLMNOPQR", "%jklmnopqr") for step in np.diff(own).tolist()]
        if len(tokens) > 2 and len(set(tokens[:3])) == 1:
            tokens[:3] = tokens[0], "U"
        lines.append(f"{start}{letter(own[0], '@ABCDEFGHI', '@abcdefghi')}{''.join(tokens)}")
    return "\n".join(lines)


@given(
    st.lists(st.sampled_from([0, 0, 1, -50, 512, -99999]), min_size=2, max_size=40), st.booleans()
)
def test_jcamp_in_plain_and_packed_forms(tmp_path_factory, steps, compress):
    values, path = np.cumsum(steps).tolist(), tmp_path_factory.getbasetemp() / "spectrum.dx"
    table = packed(values) if compress else "\n".join(f"{i} {v:.6E}" for i, v in enumerate(values))
    head = f"##TITLE=t\n##NPOINTS= {len(values)} $$ n\n##FIRST X=9\n##LASTX=1\n##YFACTOR=0.5\n"
    path.write_text(f"{head}##XYDATA=(X++(Y..Y))\n{table}\n##END=\n")
    found = jc.io.read(path)
    assert (2 * found.values).tolist() == values and found.axes[0][[0, -1]].tolist() == [9, 1]


@pytest.mark.parametrize(
    ("table", "message"),
    [("1AJJ\n3EJ", "line 7: its check value"), ("1AJs99999999999", "more than the 4 points")],
)
def test_jcamp_checks_stop_the_reading(tmp_path, table, message):
    head = "##TITLE=\n##NPOINTS=4\n##FIRSTX=1\n##LASTX=4\n##XYDATA=(X++(Y..Y))\n"
    (tmp_path / "a.jdx").write_text(f"{head}{table}\n##END=")
    with pytest.raises(ValueError, match=message):
        jc.io.read(tmp_path / "a.jdx")


def test_sizes_far_above_real_use_are_refused_unread(tmp_path):
    for name, size in ("huge.csv", 2**29), ("huge.npy", 2**32):
        with (tmp_path / name).open("wb") as file:
            file.write(b"1,2\n" * 600)
            file.truncate(size)
    with h5py.File(tmp_path / "huge.cdf", "w") as file:
        file.create_dataset("ordinate_values", (10**11,), "f4", chunks=(1000,))
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as file:
        file.writestr("X.npy", b"")
        file.infolist()[0].file_size = 2**40
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}: .* over the limit"):
            jc.io.read(path)
