"""Vendors' layouts, in simulated files that are written here from their descriptions."""

import io
import struct
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import spc_io
from brukeropus.file.constants import STRUCT_3D_INFO_BLOCK

import jaxchem as jc

COUNTS = np.random.default_rng(0).integers(-60_000, 60_000, (6, 4))
COUNTS[:3] //= 10  # small steps and large ones are stored differently
TIMES, NM = np.arange(6) / 4, np.array([250, 252, 254, 256])


def read(tmp_path, name, content, *variable):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return jc.io.read(tmp_path / name, *variable)


def lines(rows, delimiter="\t", mark="."):
    def cell(value):
        return value if isinstance(value, str) else str(value).replace(".", mark)

    return "".join(delimiter.join(map(cell, row)) + "\r\n" for row in rows)


def trace_section(title, counts, factor):
    settings = ["# of Points", 6], ["Intensity Units", "mV"], ["Intensity Multiplier", factor]
    return [
        [],
        [f"[{title}]"],
        *settings,
        ["R.Time (min)", "Intensity"],
        *zip(TIMES, counts, strict=True),
    ]


@pytest.mark.parametrize("style", [",.", "\t.", "\t,", ";,"])
def test_labsolutions(tmp_path, style):
    rows = [["[Header]"], ["Application Name", "LabSolutions"]]
    rows += trace_section("LC Status Trace(Pump A Pressure)", COUNTS[:, 1], 0.5)
    rows += trace_section("LC Chromatogram(Detector A-Ch1)", COUNTS[:, 0], 0.001)
    found = read(tmp_path, "a.txt", lines(rows, *style))
    np.testing.assert_allclose([found.values, found.axes[0]], [COUNTS[:, 0] / 1000, TIMES])
    found = read(tmp_path, "a.txt", lines(rows, *style), "LC Status Trace(Pump A Pressure)")
    np.testing.assert_allclose(found.values, COUNTS[:, 1] / 2)
    with pytest.raises(ValueError, match=r"line 25: it has 5 points.*cut short"):
        read(tmp_path, "a.txt", lines(rows[:-1], *style))
    rows += trace_section("LC Chromatogram(Detector A-Ch2)", COUNTS[:, 2], 1)
    with pytest.raises(ValueError, match=r"name the variable.*A-Ch1.*A-Ch2"):
        read(tmp_path, "a.txt", lines(rows, *style))
    rows += [["[PDA 3D]"], ["R.Time (min)"], ["", *100 * NM]]
    rows += [[time, *counts] for time, counts in zip(TIMES, COUNTS, strict=True)]
    found = read(tmp_path, "a.txt", lines(rows, *style))
    assert found.values.tolist() == COUNTS.tolist() and found.axes[1].tolist() == NM.tolist()


@pytest.mark.parametrize("mark", ".,")
def test_chromeleon(tmp_path, mark):
    head = [["Data Points", 6], ["Signal Unit", "mAU"], [], ["Raw Data:"]]
    rows = [[t, 15 if t else "n.a.", *counts / 8] for t, counts in zip(TIMES, COUNTS, strict=True)]
    channel = [["Time (min)", "Step (s)", "Value (mAU)"], *(row[:3] for row in rows)]
    found = read(tmp_path, "a.txt", lines(head + channel, mark=mark))
    assert found.values.tolist() == (COUNTS[:, 0] / 8).tolist() and found.unit == "mAU"
    field = [["Time (min)", "Integr.Time (s)", *NM / 1], *rows]
    found = read(tmp_path, "a.txt", lines(head + field, mark=mark))
    assert found.values.tolist() == (COUNTS / 8).tolist() and found.axes[1].tolist() == NM.tolist()


def test_avasoft_gives_the_result_and_not_the_counts(tmp_path):
    rows = [["Name: 1U1" + 40 * "\0"], ["Wave  ", "Sample", "Dark", "Reference", "Absorbance"]]
    rows += [
        ["[nm]  ", *["[counts]"] * 3, "[A.U.]"],
        *([w, *c / 8] for w, c in zip(NM, COUNTS, strict=False)),
    ]
    for variable, column in (None, 3), ("Dark", 1):
        found = read(tmp_path, "a.txt", lines(rows, ";", ","), variable)
        assert found.values.tolist() == (COUNTS[:4, column] / 8).tolist()


def test_panorama_with_as_many_columns_as_its_header_has_words(tmp_path):
    head = " 330.0 340.0 2.0\t; Emission(columns)\n 250.0 256.0 2.0\t; Excitation(rows)\n"
    found = read(tmp_path, "a.dat", head + lines(COUNTS, "  "))
    assert found.values.tolist() == COUNTS.tolist() and found.axes[1].tolist() == NM.tolist()
    with pytest.raises(ValueError, match="5 points of emission, and its header says 6"):
        read(tmp_path, "a.dat", head + lines(COUNTS[:-1], "  "))


@pytest.mark.parametrize(
    ("name", "order"), [("bsq", (2, 0, 1)), ("bil", (0, 2, 1)), ("bip", (0, 1, 2))]
)
def test_envi(tmp_path, name, order):
    cube = COUNTS.reshape(2, 3, 4)
    cube.transpose(order).astype(">i4").tofile(tmp_path / "a.img")
    header = "ENVI\nsamples = 3\nlines = 2\nbands = 4\ndata type = 3\nbyte order = 1\n"
    header += (
        f"interleave = {name}\nreflectance scale factor = 8\nwavelength = {{\n250, 252,\n254, 256}}"
    )
    found = read(tmp_path, "a.hdr", header)
    assert found.values.tolist() == (cube / 8).tolist() and found.axes[2].tolist() == NM.tolist()


def jcamp(table, title="a", unit="ABSORBANCE", last="1002.5"):
    head = f"##TITLE={title}\n##YUNITS={unit}\n##NPOINTS=6\n##FIRSTX=1000\n##LASTX={last}\n"
    return f"{head}##XYDATA=(X++(Y..Y))\n{table}\n##END=\n"


def test_jcamp_commas_blocks_and_the_x_check(tmp_path):
    plain = "1000,1,2\n1001,3,4\n1002,5,6"
    assert read(tmp_path, "a.dx", jcamp(plain)).values.tolist() == [1, 2, 3, 4, 5, 6]
    commas = jcamp("1000,0 1,5 2,5 3,5\n1001,5 4,5 5,5 6,5", last="1002,5")
    assert read(tmp_path, "a.dx", commas).values.tolist() == [1.5, 2.5, 3.5, 4.5, 5.5, 6.5]
    with pytest.raises(ValueError, match="line 8: its X value is 1002, where 1001 is due"):
        read(tmp_path, "a.dx", jcamp("1000.0 1 2\n1002.0 5 6\n1002.0 5 6"))
    link = "##TITLE=all\n##BLOCKS=2\n" + jcamp(plain)
    assert read(tmp_path, "a.dx", link + jcamp(plain, "b") + "##END=").labels[0] == ("a", "b")
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path, "a.dx", link)
    mixed = link + jcamp(plain, "b", "TRANSMITTANCE") + "##END="
    with pytest.raises(ValueError, match=r"blocks differ.*1 \(a\), 2 \(b\)"):
        read(tmp_path, "a.dx", mixed)
    assert [read(tmp_path, "a.dx", mixed, name).unit for name in "b1"] == [
        "transmittance",
        "absorbance",
    ]


def spc(order, flags, exponent, subfiles):
    """`subfiles` holds the exponent, z and bytes of each."""
    version = 0x4B if order == "<" else 0x4C
    head = struct.pack(
        f"{order}BBxbIddI3B", flags, version, exponent, 4, 250, 256, len(subfiles), 3, 2, 4
    )
    parts = (
        struct.pack(f"{order}xbH2f20x", e, i, z, z) + y for i, (e, z, y) in enumerate(subfiles)
    )
    return head.ljust(512, b"\0") + b"".join(parts)


@pytest.mark.parametrize("order", "<>")
def test_spc_series_keep_their_order_and_each_its_exponent(tmp_path, order):
    subfiles = [
        (20 + i, 30 - i * i, y.astype(f"{order}i4").tobytes()) for i, y in enumerate(COUNTS)
    ]
    found = read(tmp_path, "a.spc", content := spc(order, 0x14, 0, subfiles))
    np.testing.assert_array_equal(found.values, COUNTS * 2.0 ** (np.arange(6)[:, None] - 12))
    assert found.axes[0].tolist() == [30, 29, 26, 21, 14, 5] and found.units == ("s", "nm")
    if order == "<":
        peer = [subfile.yarray for subfile in spc_io.SPC.from_bytes_io(io.BytesIO(content))]
        np.testing.assert_array_equal(found.values, peer[::-1])
    short = spc(order, 0x01, 13, [(0, 0, COUNTS[0].astype(f"{order}i2").tobytes())])
    np.testing.assert_array_equal(read(tmp_path, "a.spc", short).values, COUNTS[0] / 8)


def test_spc_in_the_old_format(tmp_path):
    head = struct.pack("<BBh3f2B", 0, 0x4D, 29, 4, 250, 256, 3, 2).ljust(256, b"\0")
    body = b"".join(struct.pack("<hH", y >> 16, y & 0xFFFF) for y in COUNTS[5].tolist())
    found = read(tmp_path, "a.spc", head + body)
    np.testing.assert_array_equal([found.values, found.axes[0]], [COUNTS[5] / 8, NM])
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path, "a.spc", head + body[:-1])


def test_an_spc_map_is_y_by_x_by_channels(tmp_path):
    subfiles = [(32, 0, y.astype("<i4").tobytes()) for y in COUNTS]
    content = bytearray(spc("<", 0x04, 0, subfiles))
    content[312:325] = struct.pack("<fIfB", 5, 2, 20, 2)
    found = read(tmp_path, "a.spc", content)
    np.testing.assert_array_equal(found.values, COUNTS.reshape(2, 3, 4))
    assert [axis.tolist() for axis in found.axes[:2]] == [[0, 20], [0, 5, 10]]
    assert found.names[:2] == ("y", "x") and found.units[0] == "µm"
    content[316] = 6
    assert read(tmp_path, "a.spc", content).axes[0].tolist() == [0, 20, 40, 60, 80, 100]
    content[316] = 4
    with pytest.raises(ValueError, match="6 spectra do not fill the 4 planes"):
        read(tmp_path, "a.spc", content)


def test_envi_library(tmp_path):
    COUNTS[:2].astype("<i4").tofile(tmp_path / "a.sli")
    header = "ENVI\nsamples = 4\nlines = 2\nbands = 1\ndata type = 3\ninterleave = bsq\n"
    header += "file type = ENVI Spectral Library\nspectra names = {\n oak, ash}\n"
    found = read(tmp_path, "a.hdr", header + "wavelength = {250, 252, 254, 256}")
    np.testing.assert_equal([found.values, found.axes[1]], [COUNTS[:2], NM])
    assert found.labels[0] == ("oak", "ash")
    with pytest.raises(ValueError, match="lists 2 numbers for 4 bands"):
        read(tmp_path, "a.hdr", header + "wavelength = {250, 252}")


def test_jcamp_counts_of_sample_dark_and_reference(tmp_path):
    def linked(unit, origin="OCEANOPTICS EXPORT"):
        counts = {"processed": 30, "dark": 10, "reference": 210}
        blocks = (
            jcamp("1000" + f" {count}" * 6, f"{role} spectrum\n##ORIGIN={origin}", unit)
            for role, count in counts.items()
        )
        return "##TITLE=all\n##BLOCKS=3\n" + "".join(blocks) + "##END="

    for unit, value in ("Transmission (%)", 10), ("Absorbance", 1):
        np.testing.assert_allclose(read(tmp_path, "a.dx", linked(unit)).values, [value] * 6)
    assert read(tmp_path, "a.dx", linked("Absorbance"), "2").unit == "counts"
    with pytest.raises(ValueError, match=r"a dark and a reference block: set variable to 1 \("):
        read(tmp_path, "a.dx", linked("Absorbance", "another maker"))
    with pytest.raises(ValueError, match="line 2: it holds mass spectra in pages"):
        read(tmp_path, "a.dx", "##TITLE=\n##PAGE=T=1\n##XYDATA=(XY..XY)\n50, 7\n")


def opus_series(x_unit, first, last, quantity=4):
    """Absorbance spectra, each followed by its scale factor and its times."""

    def parameter(name, kind, value):
        return name + b"\0" + struct.pack("<2h", kind, len(value) // 2) + value

    status = parameter(b"DPF", 0, struct.pack("<i", 1)) + parameter(b"NPT", 0, struct.pack("<i", 4))
    for name, value in (b"FXV", first), (b"LXV", last), (b"CSF", 0.5):
        status += parameter(name, 1, struct.pack("<d", value))
    status += parameter(b"DXU", 3, x_unit.ljust(4, b"\0")) + parameter(b"END", 0, b"")
    layout = "<" + "".join(entry["fmt"] for entry in STRUCT_3D_INFO_BLOCK)
    series = struct.pack("<6i", 0, 6, 24, 16, struct.calcsize(layout), 0)
    for time, counts in zip(TIMES, COUNTS, strict=True):
        known = {"npt": 4, "csf": 0.5, "srt": time, "ert": time + 1}
        series += counts.astype("<f4").tobytes()
        series += struct.pack(layout, *(known.get(e["key"], 0) for e in STRUCT_3D_INFO_BLOCK))
    kind, start = 0xF | quantity << 10 | 2 << 19, 24 + 36
    entries = (13 << 10, 9, 24, kind | 16, len(status) // 4, start)
    entries += (kind, len(series) // 4, start + len(status))
    return b"\n\n\xfe\xfe" + struct.pack("<d3i9i", 920622, 24, 3, 3, *entries) + status + series


def test_an_opus_series_has_its_times_and_scale_and_a_logarithmic_axis_is_undone(tmp_path):
    found = read(tmp_path, "a.0", opus_series(b"WN", 250, 256))
    np.testing.assert_equal([found.values, *found.axes], [COUNTS / 2, TIMES + 1, NM])
    found = read(tmp_path, "a.0", opus_series(b"LGW", np.log(500), np.log(4000)))
    np.testing.assert_allclose(found.axes[1], [500, 1000, 2000, 4000])
    assert found.units == ("s", "1/cm")


def test_empower_settings_are_no_points(tmp_path):
    head = [['"SampleName"', '"Vial"'], ['"7"', '"12"']]
    found = read(tmp_path, "a.txt", lines([*head, *zip(TIMES, COUNTS[:, 0], strict=True)]))
    np.testing.assert_equal([found.values, found.axes[0]], [COUNTS[:, 0], TIMES])
    rows = [["Wavelength", *NM], ["Time"], *np.column_stack([TIMES, COUNTS])]
    for above in head, []:
        found = read(tmp_path, "a.arw", lines(above + rows))
        assert found.names == ("Time", "Wavelength") and found.values.tolist() == COUNTS.tolist()


def laid_out(size, fields):
    raw = bytearray(size)
    for place, content in fields.items():
        raw[place : place + len(content)] = content
    return bytes(raw)


def differences(counts, order):
    def coded(value, step):
        small = abs(step) < 2**15
        return (
            struct.pack(f"{order}h", step) if small else struct.pack(f"{order}hi", -(2**15), value)
        )

    return b"".join(map(coded, counts.tolist(), np.diff(counts, prepend=0).tolist()))


def chemstation_uv():
    fields = {
        0: b"\x0231",
        0x116: struct.pack(">I", 6),
        0x13E: struct.pack(">d", 0.125) + b"\x03mAU",
    }
    raw = laid_out(0x200, fields)
    for time, counts in zip(TIMES, COUNTS, strict=True):
        body = differences(counts, "<")
        raw += struct.pack("<HHI3H8x", 67, 22 + len(body), int(time * 6e4), 5000, 5120, 40) + body
    return raw


def chemstation_ch(version):
    times, body = ">2i", b"\x10\x06" + differences(COUNTS[:, 0], ">") + b"\0\0"
    if version == 179:
        times, body = ">2f", COUNTS[:, 0].astype("<f8").tobytes()
    fields = {0: b"\x03%d" % version, 0x11A: struct.pack(times, 0, 75_000)}
    fields |= {0x127C: struct.pack(">d", 0.125), 0x104C: b"\x03" + "mAU".encode("utf-16-le")}
    return laid_out(0x1800, fields) + body


def omnic():
    directory = struct.pack("<BxII6xBxII", 2, 400, 200, 3, 700, 16)
    header = struct.pack("<4xIB3xB3x2f", 4, 1, 17, 256, 250)
    fields = {0: b"Spectral Data File", 30: b"film", 304: directory, 400: header}
    return laid_out(700, fields) + COUNTS[0].astype("<f4").tobytes()


BINARY = {
    "DAD1.UV": (chemstation_uv(), COUNTS / 8, [TIMES, NM], "mAU"),
    "DAD1A.ch": (chemstation_ch(130), COUNTS[:, 0] / 8, [TIMES], "mAU"),
    "FID1A.ch": (chemstation_ch(179), COUNTS[:, 0] / 8, [TIMES], "mAU"),
    "film.spa": (omnic(), COUNTS[0], [NM[::-1]], "absorbance"),
}


@pytest.mark.parametrize("name", BINARY)
def test_chemstation_and_omnic_whole_cut_short_and_without_the_extra(tmp_path, monkeypatch, name):
    content, values, axes, unit = BINARY[name]
    found = read(tmp_path, name, content)
    np.testing.assert_equal([found.values, found.axes, found.unit], [values, axes, unit])
    for lost in 2, 5, 14, 300:
        with pytest.raises(ValueError, match=f"{name}: .*cut short"):
            read(tmp_path, name, content[:-lost])
    for module in "rainbow.agilent.chemstation", "spectrochempy_omnic":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=r'pip install "jaxchem\[instruments\]"'):
        read(tmp_path, name, content)


def test_a_run_folder_gives_its_spectra_or_the_signal_named(tmp_path):
    (run := tmp_path / "001.D").mkdir()
    for name, message in (
        ("DAD1A.ch", "no .uv or .ch"),
        ("FID1A.ch", None),
        ("DAD1.UV", "one of DAD1A"),
    ):
        if message:
            with pytest.raises(ValueError, match=message):
                jc.io.read(run)
        (run / name).write_bytes(BINARY[name][0])
    assert jc.io.read(run, "dad1a").values.shape == (6,)
    (tmp_path / "sheet.csv").write_text("file,A\n001.D,1\n")
    np.testing.assert_array_equal(jc.io.read_sheet(tmp_path / "sheet.csv").X.values[0], COUNTS / 8)


def test_andi_keeps_minutes_and_a_reading_of_minus_9999(tmp_path):
    with h5py.File(tmp_path / "a.cdf", "w") as file:
        file["ordinate_values"], file["actual_sampling_interval"] = [1.0, -9999, 2], 0.5
        file["actual_delay_time"], file.attrs["retention_unit"] = -9999.0, "time in minutes"
    found = jc.io.read(tmp_path / "a.cdf")
    assert found.values[1] == -9999 and found.axes[0].tolist() == [0, 0.5, 1]
    assert found.units == ("min",)


def matlab(variables, **options):
    scipy.io.savemat(content := io.BytesIO(), variables, **options)
    return content.getvalue()


def version_73(path, write):
    with h5py.File(path, "w", userblock_size=512) as file:
        write(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def test_an_axis_never_stands_in_for_the_values(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [COUNTS, COUNTS[:2]]
    for value, kind in (1j * COUNTS, "complex"), (cells, "a cell array"):
        with pytest.raises(ValueError, match=f"spectra is {kind}"):
            read(tmp_path, "a.mat", matlab({"spectra": value, "wavelength": NM}))
    np.savez(tmp_path / "a.npz", spectra=1j * COUNTS, wavelength=NM)
    with pytest.raises(ValueError, match="spectra is complex"):
        jc.io.read(tmp_path / "a.npz")
    sparse = scipy.sparse.csc_matrix(COUNTS / 1)
    for options in {"do_compression": True}, {"format": "4"}:
        found = read(tmp_path, "a.mat", matlab({"spectra": sparse, "wavelength": NM}, **options))
        assert found.values.tolist() == COUNTS.tolist() and found.axes[1].tolist() == NM.tolist()

    def write(file):
        file["S/data"], file["S/ir"], file["S/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["S"].attrs["MATLAB_sparse"] = 6

    version_73(tmp_path / "a.mat", write)
    assert jc.io.read(tmp_path / "a.mat").values.tolist() == COUNTS.tolist()


def test_small_files_that_declare_huge_arrays_are_refused_before_allocating(tmp_path):
    plain = matlab({"s": {"inner": np.zeros((3, 7))}})
    nested = plain[128:].replace(struct.pack("<2i", 3, 7), struct.pack("<2i", 10**5, 10**5))
    packed = zlib.compress(nested)
    (tmp_path / "nested.mat").write_bytes(
        plain[:128] + struct.pack("<2I", 15, len(packed)) + packed
    )
    (tmp_path / "sparse.mat").write_bytes(
        matlab({"X": scipy.sparse.eye(10**8, 100, format="coo").tocsc()})
    )
    version_73(
        tmp_path / "chunk.mat",
        lambda file: file.create_dataset(
            "X", (2, 2), "u1", maxshape=(None, None), chunks=(2**15, 2**15)
        ),
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("X.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(member, header)
    (tmp_path / "ragged.csv").write_text("1.5," * 20_000 + "1\n" + "1.5,2\n" * 20_000)
    (tmp_path / "a.dx").write_text(jcamp("1000AJs99999999").replace("=6", "=999999999"))
    tracemalloc.start()
    try:
        for path in tmp_path.iterdir():
            with pytest.raises(ValueError, match=f"{path.name}: .* over the limit"):
                jc.io.read(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("quantity", [15, 16])
def test_opus_results_of_log_reflectance_and_atr(tmp_path, quantity):
    found = read(tmp_path, "a.0", opus_series(b"WN", 250, 256, quantity))
    np.testing.assert_equal(found.values, COUNTS / 2)


def test_envi_bad_bands_comments_in_a_list_and_a_hyspex_cube(tmp_path):
    (cube := COUNTS.reshape(2, 3, 4)).astype("<i4").tofile(tmp_path / "a.hyspex")
    header = "ENVI\nsamples = 3\nlines = 2\nbands = 4\ndata type = 3\ninterleave = bip\n"
    header += "wavelength = {250, 252,\n; water = 254\n254, 256}\nbbl = {1, 1, 0, 1}\n"
    found = read(tmp_path, "a.hdr", header)
    np.testing.assert_equal([found.values, found.axes[2]], [cube[..., [0, 1, 3]], NM[[0, 1, 3]]])


def test_andi_masses_round_up_only_beyond_the_mass_defect_of_hydrogen(tmp_path):
    with h5py.File(tmp_path / "a.cdf", "w") as file:
        file["mass_values"], file["intensity_values"] = [535.6, 535.7, 536.9], [1.0, 2, 4]
        file["scan_acquisition_time"], file["point_count"], file["scan_index"] = [0.0], [3], [0]
    found = jc.io.read(tmp_path / "a.cdf", "spectra")
    assert found.axes[1].tolist() == [535, 536, 537] and found.values.tolist() == [[1, 2, 4]]


def test_a_small_jcamp_file_cannot_claim_millions_of_points(tmp_path):
    text = jcamp("1AT0000000").replace("NPOINTS=6", "NPOINTS=20000000")
    with pytest.raises(ValueError, match="claim 20,000,000 values"):
        read(tmp_path, "a.dx", text)
