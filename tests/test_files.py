"""Constellation files: the samples, random dialects, damage, and what must be refused."""

import io
import json
import struct
import zipfile
import zlib

import numpy as np
import pytest
from scipy.io import savemat
from support import DATA, close, crossing, shared, slow

import pcs_ref as pr

FILES = DATA / "files"
SHAPED, UNIFORM = [3.1443666738, 3.1443665615], [3.1639431881, 3.1635789351]
QAM, P = pr.qam(16), np.outer([1, 4, 4, 1], [1, 4, 4, 1]).ravel() / 100
GRAY = QAM.labels @ [8, 4, 2, 1]


def rates(c, p, snr_db=10):
    return [pr.exact_rate(c, pr.AWGN(snr_db), p, metric=metric).value for metric in ("mi", "bmi")]


def saved(function, *arguments, **options):
    stream = io.BytesIO()
    function(stream, *arguments, **options)
    return stream.getvalue()


def mat(**variables):
    return saved(savemat, variables)


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file"

    return write


@pytest.mark.parametrize("path", sorted(FILES.glob("[su][hn]*")), ids=lambda path: path.name)
def test_sample_files_give_their_rates_and_one_line(path, caplog):
    close(rates(*pr.read_constellation(path)), SHAPED if "shaped" in path.name else UNIFORM, 1e-9)
    assert len(caplog.messages) == 1 and "16 complex points" in caplog.text


def test_three_files_together():
    c, p = pr.read_constellation(FILES / "split_points.txt", labels=FILES / "split_labels.mat")
    assert p is None
    close(rates(c, pr.read_probabilities(FILES / "split_probabilities.txt", 16)), SHAPED, 1e-9)


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("32qam.txt", [4.0824161848, 3.9762067722]),
        ("32-QAM_optimized_noPN.mat", [4.1283665046, 4.0999884550]),
    ],
)
def test_public_files(name, right):
    close(rates(*pr.read_constellation(shared(f"files/public/{name}")), 13), right, 1e-9)


def random_text(rng, c, p):
    def pick(*options):
        return options[rng.integers(len(options))]

    separator, header = pick(",", ", ", ";", "\t", " ", "   ", "|"), rng.random() < 0.7
    mark = "." if "," in separator else pick(".", ",")
    style = pick("{!r}", "{:.17e}", "{:+.17E}")

    def text(value):
        return style.format(float(value)).replace(".", mark)

    if not np.iscomplexobj(c.points):
        columns = {pick("x", "Amplitude", "I"): list(map(text, c.points))}
        header = True  # a real point beside another column might be a complex one
    elif rng.random() < 0.4:
        gap, unit = pick("", " "), pick("i", "j")
        cells = [
            f"{text(z.real)}{gap}{'-+'[int(z.imag >= 0)]}{gap}{text(abs(z.imag)).lstrip('+')}{unit}"
            for z in c.points
        ]
        columns = {pick("point", "Constellation"): cells}
    else:
        i, q = pick(("I", "Q"), ("re", "im"), ("REAL", "IMAG"), ("x", "y"))
        columns = {i: list(map(text, c.points.real)), q: list(map(text, c.points.imag))}
    strings = ["".join(map(str, bits)) for bits in c.labels]
    columns |= pick(
        {"bits": strings},
        {"Bits": [str(int(s)) for s in strings]},
        {"label": [str(int(s, 2)) for s in strings]},
        {"LABEL": [str(int(s, 2) + 1) for s in strings]},
        {f"b{k}": list(map(str, bit)) for k, bit in enumerate(c.labels.T)},
    )
    columns |= pick({"p": list(map(text, p))}, {"Prob": [text(100 * v) + "%" for v in p]})
    names = list(columns)
    if header and "b0" not in names:
        names = list(rng.permutation(names))
    table = [[name] * header + columns[name] for name in names]
    rows = table if rng.random() < 0.25 and len(c) > 8 else list(zip(*table, strict=True))
    lines = [separator.join(row) for row in rows]
    lines.insert(rng.integers(len(lines) + 1), pick("", "# a remark", "% another, 1"))
    lines = pick([], ["Größe der Konstellation, März"], ["My 16-QAM", ""]) + lines
    return (
        pick("\n", "\r\n", "\r")
        .join(lines)
        .encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"))
    )


def random_literal(rng, c, p):
    """The arrays as source code, as print shows them, or as JSON or Octave save them."""
    table = np.column_stack([c.points, c.labels @ 2 ** np.arange(c.labels.shape[1])[::-1], p])
    named = {"c": c.points, "labels": c.labels, "p": p}
    pairs = c.points.view(float).reshape(len(c), -1)

    def matlab(array, between):
        rows = np.reshape(array, (len(c), -1)).tolist()
        return "[" + between.join(" ".join(repr(v).strip("()") for v in r) for r in rows) + "]"

    def octave(name, array):
        rows = np.reshape(array, (len(c), -1)).tolist()
        kind = "complex " * np.iscomplexobj(array)
        head = (
            f"# name: {name}\n# type: {kind}matrix\n# rows: {len(c)}\n# columns: {len(rows[0])}\n"
        )
        cells = [[f"({v.real!r},{v.imag!r})" if kind else repr(v) for v in row] for row in rows]
        return head + "".join(" " + " ".join(row) + "\n" for row in cells) + "\n\n"

    def labelled(label):
        rows = zip(c.points.tolist(), c.labels.tolist(), p.tolist(), strict=True)
        return "point\tlabel\tp\tcount\n" + "".join(f"{z}\t{label(b)}\t{q}\t\n" for z, b, q in rows)

    records = [
        dict(zip("IQ", point, strict=False)) | {"label": "".join(map(str, bits)), "p": q}
        for point, bits, q in zip(pairs.tolist(), c.labels, p, strict=True)
    ]
    with np.printoptions(precision=17, floatmode="unique", threshold=9999):
        dialects = [
            "".join(f"{k} = np.{v!r}\n" for k, v in named.items()),
            "".join(f"{k} = {list(v.tolist())}  # mine\n" for k, v in named.items()),
            "".join(f"{k} = {matlab(v, ';')};\n" for k, v in named.items()),
            "".join(f"{k} = {matlab(v, chr(10))}; % mine\n" for k, v in named.items()),
            repr({"points": list(c.points), "bits": c.labels.tolist(), "p": tuple(p)}),
            json.dumps(records, indent=rng.choice([None, 1])),
            json.dumps({key: dict(enumerate(row[key] for row in records)) for key in records[0]}),
            "# Created by Octave\n" + "".join(octave(*it) for it in named.items()),
            labelled(lambda bits: str(bits)),
            labelled(lambda bits: str(np.array(bits))),
            labelled(lambda bits: f"{int(''.join(map(str, bits)), 2):X}"),
        ]
        if np.iscomplexobj(c.points):
            dialects += [matlab(table, ";"), saved(np.savetxt, table, delimiter=",").decode()]
    return dialects[rng.integers(len(dialects))]


@slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dialect", [random_text, random_literal])
def test_random_dialects_read_back_exactly(dialect, file):
    rng = np.random.default_rng(0)
    for _ in range(500):
        size = 2 ** int(rng.integers(2, 7))
        c = pr.Constellation(
            rng.standard_normal((size, 1 + (rng.random() < 0.8))), rng.permutation(size)
        )
        p = rng.dirichlet(np.ones(size))
        content = dialect(rng, c, p)
        found, q = pr.read_constellation(file(content))
        assert np.array_equal(found.points, c.points) and found.points.dtype == c.points.dtype, (
            content
        )
        assert np.array_equal(found.labels, c.labels), content
        close(q, p, 0, 1e-15)


XY = np.column_stack([QAM.points.real, QAM.points.imag])
STRINGS = np.array([f"{label:04b}" for label in GRAY])
ARRAYS = {
    "any names": mat(foo=QAM.points, bar=GRAY + 1.0, baz=P, M=16, note="hello", snr=[1.5, 2, 3]),
    "misleading names": mat(P=QAM.points, x=GRAY, c=P),
    "rows": mat(X=XY.T, B=QAM.labels.T.astype(bool), counts=P * 700),
    "two vectors": mat(Q=XY[:, 1], I=XY[:, 0], labels=STRINGS, p=100 * P),
    "struct": saved(
        savemat, {"s": {"a": QAM.points, "b": STRINGS.astype(object), "c": P}}, do_compression=True
    ),
    "level 4": saved(savemat, {"a": QAM.points, "b": GRAY * 1.0, "c": P}, format="4"),
    "one matrix": mat(T=np.column_stack([XY, GRAY, P])),
    "npy": saved(np.save, np.asfortranarray(np.column_stack([XY, QAM.labels, P]))),
    "records": saved(np.save, np.rec.fromarrays([P, GRAY, QAM.points], names="p,label,z")),
    "npz": saved(np.savez_compressed, QAM.points.astype(">c8"), GRAY, P),
    "json": json.dumps({"points": XY.tolist(), "labels": GRAY.tolist(), "p": P.tolist()}),
    "pandas": ",0,1,2,3\n"
    + "".join(f"{m},{i},{q},{GRAY[m]},{P[m]}\n" for m, (i, q) in enumerate(XY)),
    "remarks": "name,I,Q,label,p,note\n"
    + "".join(f"S{m},{i},{q},{GRAY[m]},{P[m]},ok\n" for m, (i, q) in enumerate(XY)),
    "savetxt": saved(np.savetxt, np.column_stack([P, GRAY, XY[:, ::-1]]), header="p label Q I"),
    "bare counts": saved(np.savetxt, np.column_stack([XY, GRAY, P * 700]), fmt="%.0f"),
}


@pytest.mark.filterwarnings("ignore:.*taken for counts")
@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_are_read_by_shape_and_content(name, file):
    c, p = pr.read_constellation(file(ARRAYS[name]))
    assert np.array_equal(c.points, QAM.points) and np.array_equal(c.labels, QAM.labels)
    close(p, P, 1e-15)


@pytest.mark.parametrize(
    ("content", "points"),
    [
        ("-1,0\n1,0", [-1 + 0j, 1 + 0j]),
        (mat(X=[[-3.0, 0], [-1, 0], [1, 0]]), [-3 + 0j, -1 + 0j, 1 + 0j]),
        ("-1\n1", [-1.0, 1.0]),
        ("-3 -1 1 3", [-3.0, -1.0, 1.0, 3.0]),
        ("x\n-1,5\n0,5", [-1.5, 0.5]),
        ("1\ni\n-1\n-i", [1, 1j, -1, -1j]),
        ("[1 1j -1 -1j]", [1, 1j, -1, -1j]),
        ("[1. +2.5j 0.5-1.j ]", [1 + 2.5j, 0.5 - 1j]),
        ("c = [1+2im, 3-4im];", [1 + 2j, 3 - 4j]),
        ("(1,2)\n(3,-4)", [1 + 2j, 3 - 4j]),
        ('"1,5","\u22122"\n"0,5","1"', [1.5 - 2j, 0.5 + 1j]),
        ("-3 00\n-1 01\n1 11\n3 10", [-3.0, -1.0, 1.0, 3.0]),
    ],
    ids=range(12),
)
def test_small_files_keep_real_and_complex_apart(content, points, file):
    found = pr.read_constellation(file(content))[0].points
    assert found.tolist() == points and found.dtype == np.array(points).dtype


@pytest.mark.parametrize(
    "content", ["0 1 3 2", "1\n2\n4\n3", "00\n01\n11\n10", "0,1,11,10", "0 0\n0 1\n1 1\n1 0"]
)
def test_label_files(content, file):
    assert pr.read_labels(file(content), 4).tolist() == [[0, 0], [0, 1], [1, 1], [1, 0]]


@pytest.mark.parametrize(
    "content", ["0,125\n0,125\n0,25\n0,5", "1/8 1/8 1/4 1/2", "12.5 %;12.5 %;25 %;50 %", "1,1,2,4"]
)
def test_probability_files(content, file):
    assert pr.read_probabilities(file(content), 4).tolist() == [0.125, 0.125, 0.25, 0.5]


def packed_bomb():
    body = zlib.compress(struct.pack("<II", 14, 2**30) + bytes(1000))
    return mat()[:128] + struct.pack("<II", 15, len(body)) + body


def zip_bomb():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", bytes(2**26 + 1))
    return stream.getvalue()


REFUSED = [
    ("no numbers", ""),
    ("duplicate labels.*line 2 and line 4", "I,Q,label\n1,1,0\n1,-1,1\n-1,1,0\n-1,-1,3"),
    ("duplicate labels", mat(a=QAM.points, b=np.where(GRAY == 3, 2, GRAY))),
    ("ambiguous.*XI, XQ, YI, YQ", saved(np.savetxt, np.random.default_rng(1).random((16, 4)))),
    ("ambiguous.*XI, XQ, YI, YQ", saved(np.savetxt, np.column_stack([XY, -XY[:, 0], GRAY]))),
    ("ambiguous", "point,rx\n1+1j,1.1+1j\n-1+1j,-1+0.9j"),
    ("5 coordinates", saved(np.savetxt, np.random.default_rng(1).standard_normal((16, 5)))),
    ("v7.3", b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF"),
    ("ambiguous.*tx, rx", mat(tx=QAM.points, rx=QAM.points + 0.1)),
    ("ambiguous.*a, b", mat(a=XY[:, 0], b=XY[:, 1])),
    ("ambiguous.*differ", mat(a=QAM.points, b=GRAY, c=QAM.labels[np.r_[1, 0, 2:16]])),
    (r"labels has the shape \(8,\)", mat(a=QAM.points, labels=np.arange(8))),
    ("line 1 is ambiguous", "-1,5\n-0,5\n0,5\n1,5"),
    ("column 2 is ambiguous", "-3 0\n-1 1\n1 3\n3 2"),
    ("ambiguous what column gain", "I,Q,gain\n1,1,0.7\n-1,1,0.9\n-1,-1,0.2"),
    ("ambiguous what column energy", "I,Q,energy\n1,1,2\n-3,1,10\n-3,-3,18"),
    ("duplicate labels", "1 1 0\n1 -1 1\n-1 1 0\n-1 -1 3"),
    ("thousands", "I;Q;count\n1;1;1.200\n-1;1;800"),
    ("first row.*ambiguous", "0,1\n1,1\n1,-1\n-1,1\n-1,-1"),
    ("line 2 holds 'x'", "1,1\n-1,x\n1,-1"),
    ("line 1 holds '1.o'", "1.o,1\n-1,1\n1,-1"),
    ("line 3 has 1 of 2", "1;1\n-1;1\n1"),
    ("line 3 has 1 of 2", "1,1\n-1,1\n1"),
    ("line 1 holds '#N/A'", "#N/A,1\n-1,1\n1,-1"),
    ("line 1 holds 'about'", "about 1 1\n-1 1\n1 -1"),
    (r"line 2 holds '\(1\)'", "1;1\n(1);1\n1;-1"),
    ("line 2, holds nan", "1 1\nnan 1\n1 -1"),
    ("3 names for 2 columns", "I,Q,label\n1,1\n-1,1"),
    ("line 3, is negative", "I,Q,p\n1,1,1.5\n-1,1,-0.5"),
    ("too large", "I,Q,label\n1,1,0\n-1,1,7"),
    ("polar", "radius,angle\n1,0\n1,3.14"),
    ("pickled", saved(np.save, np.array([{}, {}]))),
    ("pickled", saved(np.savez, a=np.array([{}, {}]))),
    ("limit", "1.5\n" * 16385),
    ("16,384", saved(np.save, np.zeros(16385))),
    ("64 MB", saved(np.save, np.zeros(3)).replace(b"(3,), }" + b" " * 11, b"(300000000000,), }")),
    ("damaged", packed_bomb()),
    ("64 MB", zip_bomb()),
    ("line 1 holds '/sqrt'", "[-1 -1; -1 1; 1 1; 1 -1]/sqrt(2)"),
    ("line 1 holds '...'", "[[1, 2], ..., [3, 4]]"),
    ("differ in length", "[[1, 2], [3, 4], [5]]"),
    ("do not match", "[[1, 2], [3, 4]"),
    ("text or gaps", '{"I": [1, -1], "Q": [1, 1], "p": [0.5, null]}'),
    ("mixes numbers", "[" * 40 + '1, "a"' + "]" * 40),
    ("p holds text", '{"I": [1, -1], "Q": [1, 1], "p": ["a", "b"]}'),
    ("wrapped in print", str(np.linspace(-1, 1, 12))),
    ("save -v7", "# name: b\n# type: double_range\n# base, limit, increment\n0 3 1\n"),
    ("save -v7", b"\x1f\x8b\x08"),
    ("a pickle", b"\x80\x04]"),
    ("1,048,576 lines", "\n" * 2**25),
    ("version is 2", '{"format": "pcs-ref-results", "version": 2}'),
]


@pytest.mark.parametrize("inner", ["", "1, 2", '1, "a"'])
@pytest.mark.parametrize("depth", [65, 100, 5000])
def test_deep_nesting_is_named_whichever_limit_it_meets_first(depth, inner, file):
    with pytest.raises(ValueError, match="nests too deeply"):
        pr.read_constellation(file("[" * depth + inner + "]" * depth))


@pytest.mark.parametrize(("message", "content"), REFUSED, ids=[message for message, _ in REFUSED])
def test_refusals_name_the_cause(message, content, file):
    with pytest.raises(ValueError, match=f"file: .*{message}"):
        pr.read_constellation(file(content))


FAULTS = DATA / "faults"
GRAY_12_DB, MOKKA = [3.579405679, 3.579401715], [3.629134503, 3.629134194]


@pytest.mark.parametrize(
    ("name", "right"),
    {
        "pairs.json": GRAY_12_DB,
        "octave_text.mat": [3.579405679, 3.440760316],
        "pandas_series.csv": GRAY_12_DB,
        "bracketed_bits.tsv": MOKKA,
        "hex_labels.tsv": MOKKA,
        "complex_and_p.csv": [3.581670169, 3.493777504],
        "matlab_literal.txt": GRAY_12_DB,
        "empty_column.csv": "probability is empty",
        "size_first.txt": "line 1",
        "octave_binary.mat": "save -v7",
        "two_constellations.mat": "QPSK, QAM16.*--variable",
        "pam6_rows.mat": r"^(?!.*4-D).*shape \(9, 6\)",
    }.items(),
)
def test_ordinary_files_give_the_right_rates_or_the_cure(name, right):
    if isinstance(right, str):
        with pytest.raises(ValueError, match=right):
            pr.read_constellation(FAULTS / name)
    else:
        labels = None
        if right[1] < right[0] - 0.05:  # it has no labels, and its rows are in the grid's order
            assert pr.read_constellation(FAULTS / name)[0].labels is None
            labels = "rows"
        close(rates(*pr.read_constellation(FAULTS / name, labels), 12), right, 1e-8)


def test_a_variable_is_picked_with_what_belongs_to_it(file):
    path = FAULTS / "two_constellations.mat"
    close(rates(*pr.read_constellation(path, variable="QAM16"), 12), GRAY_12_DB, 1e-8)
    with pytest.raises(ValueError, match="no variable 'X'; choose from QPSK, QAM16"):
        pr.read_constellation(path, variable="X")
    path = file(mat(a=XY, b=pr.qam(4).points, labels=GRAY, s={"c": pr.pam(2).points, "p": [1, 3]}))
    assert np.array_equal(pr.read_constellation(path, variable="a")[0].labels, QAM.labels)
    assert len(pr.read_constellation(path, variable="b")[0]) == 4
    assert pr.read_constellation(path, variable="s")[1].tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("content", "size", "said"),
    [
        ((FAULTS / "pandas_series.csv").read_text("utf-8"), 16, "line 1"),
        ("# mine\n4\n-1.5\n-0.5\n0.5\n1.5", 4, "line 2"),
        ("0,1\n1.0,1.0\n1.0,-1.0\n-1.0,1.0\n-1.0,-1.0", 4, "line 1"),
        ("1 1 70\n1 -1 90\n-1 1 70\n-1 -1 55", 4, "counts"),
    ],
    ids=range(4),
)
def test_what_the_content_settles_is_said(content, size, said, file, caplog):
    assert len(pr.read_constellation(file(content))[0]) == size
    assert said in caplog.text


@pytest.mark.parametrize("content", ["0\n-3\n-1\n1\n3", "3 2\n1 1\n-1 1\n0 -1"])
def test_a_first_row_that_may_or_may_not_be_a_point_is_refused(content, file):
    with pytest.raises(ValueError, match=r"line 1, is ambiguous.*names such as I, Q"):
        pr.read_constellation(file(content))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        "3\n1\n-1\n-3",
        "[(3, 0), (1, 0), (-1, 0), (-3, 0)]",
        "(3,0) (1,0) (-1,0) (-3,0)",
        "{{3, 0}, {1, 0},\n {-1, 0}, {-3, 0}}",
        "[[ 3.  0.]\n [ 1.  0.]\n [-1.  0.]\n [-3.  0.]]",
        "[3, 0]\n[1, 0]\n[-1, 0]\n[-3, 0]",
        "tensor([ 3.,  1.,\n        -1., -3.], dtype=torch.float64)",
        "x = [3 1 ...\n -1 -3]';",
        "x <- c(3, 1, -1, -3)",
        "ComplexF64[3.0 + 0.0im, 1.0 + 0.0im, -1.0 + 0.0im, -3.0 + 0.0im]",
        "[\n3 0\n1 0\n-1 0\n-3 0\n]",
        "My 4-PAM [Gray; unscaled] (v2)\nI [V],Q [V]\n3,0\n1,0\n-1,0\n-3,0",
    ],
)
def test_brackets_keep_their_structure(content, file):
    assert pr.read_constellation(file(content))[0].points.tolist() == [3, 1, -1, -3]


def test_a_header_of_column_numbers_is_no_label_or_probability(file):
    assert pr.read_probabilities(file("0\n0.25\n0.25\n0.5"), 3).tolist() == [0.25, 0.25, 0.5]
    assert pr.read_labels(file("0\n1\n0"), 2).tolist() == [[1], [0]]


def test_a_checkpoint_gets_no_advice_on_spreadsheets(file):
    torch = pytest.importorskip("torch")
    with pytest.raises(ValueError, match=r"^(?!.*spreadsheet).*data.pkl"):
        pr.read_constellation(file(saved(lambda stream: torch.save(torch.ones(4), stream))))


def test_a_missing_or_huge_file_is_refused(file, tmp_path):
    with pytest.raises(ValueError, match="check the path"):
        pr.read_constellation(tmp_path / "missing")
    with file("").open("wb") as stream:
        stream.truncate(2**26 + 1)
    with pytest.raises(ValueError, match="64 MB"):
        pr.read_constellation(tmp_path / "file")


def test_the_largest_constellation_is_read(file):
    points = pr.qam(16384).points
    assert np.array_equal(pr.read_constellation(file(saved(np.savetxt, points)))[0].points, points)


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("results-v*/*")), ids=lambda path: path.parent.name + path.suffix
)
def test_results_of_every_version_still_open(path):
    close(rates(*pr.read_constellation(path, at={"snr_db": 10})), SHAPED, 1e-9)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_files_give_a_value_error_or_a_valid_result(file):
    rng, outcomes = np.random.default_rng(0), set()
    originals = [
        path.read_bytes()
        for path in sorted([*FILES.iterdir(), *FAULTS.iterdir(), *(DATA / "results-v1").iterdir()])
    ]
    originals += [
        content.encode() if isinstance(content, str) else content for content in ARRAYS.values()
    ]
    for original in originals * 30:
        data = bytearray(
            original[: rng.integers(len(original))] if rng.random() < 0.3 else original
        )
        for at in rng.integers(len(data), size=rng.integers(4)) if data else ():
            data[at] = rng.choice([rng.integers(256), rng.choice(list(b"0129,;. \n-ei"))])
        path = file(bytes(data))
        for read in (
            pr.read_constellation,
            lambda f: pr.read_labels(f, 16),
            lambda f: pr.read_probabilities(f, 16),
        ):
            try:
                result = read(path)
            except ValueError:
                outcomes.add("refused")
                continue
            outcomes.add("read")
            if isinstance(result, tuple):
                assert np.isfinite(result[0].points).all()
                assert result[1] is None or (
                    result[1].min() >= 0 and abs(result[1].sum() - 1) < 1e-5
                )
    assert outcomes == {"refused", "read"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [4, 8, 16, 128])
def test_points_in_four_dimensions_are_read_as_the_databases_store_them(size, file):
    rng = np.random.default_rng(size)
    x = rng.standard_normal((size, 4))
    c = pr.Constellation(x - x.mean(0), rng.permutation(size))
    x, bits, pairs = c.points, c.labels, c.points.view(complex)
    named = {"header": "XI,YI,XQ,YQ", "delimiter": ",", "comments": ""}
    for content, labels in [
        (mat(X=x, L=1.0 * bits), None),
        (mat(B=bits.astype(bool), points=pairs), None),
        (saved(np.savez, x=x, bits=bits), None),
        (saved(np.savetxt, np.column_stack([x, bits])), None),
        (saved(np.savetxt, x), bits),
        (saved(np.savetxt, pairs), bits),
        (saved(np.save, pairs), bits),
        (saved(np.savetxt, x[:, [0, 2, 1, 3]], **named), bits),
    ]:
        path = file(content)
        if labels is not None:
            labels = path.with_name("labels")
            labels.write_bytes(saved(np.savetxt, bits, "%d"))
        found, p = pr.read_constellation(path, labels)
        assert np.array_equal(found.points, x) and np.array_equal(found.labels, bits) and p is None


def test_a_header_settles_what_the_content_cannot(file):
    assert pr.read_constellation(file("XI,XQ,YI,YQ\n1,0,0,0\n0,1,0,0"))[0].dimensions == 4
    c, p = pr.read_constellation(file("z,x,y,p\n3,1,2,0.25\n6,4,5,0.75"))
    assert c.points.tolist() == [[1, 2, 3], [4, 5, 6]] and p.tolist() == [0.25, 0.75]
    square = "-1 -1 1 1\n-1 1 -1 1\n0 1 3 2\n0.1 0.2 0.3 0.4"  # rows of I, Q, label and p
    assert pr.read_constellation(file(square))[0].points.tolist() == [
        -1 - 1j,
        -1 + 1j,
        1 - 1j,
        1 + 1j,
    ]


KEYED = DATA / "keyed"


@pytest.mark.parametrize(
    ("option", "name", "bmi"),
    [
        ("--probabilities", "p_by_point.csv", 2.7914521901),
        ("--probabilities", "p_by_index.csv", 2.7914521901),
        ("--probabilities", "p_by_label.csv", 2.7914521901),
        ("--labels", "labels_by_point.csv", 2.6782488856),
    ],
)
def test_a_table_is_joined_on_the_columns_that_name_its_rows(option, name, bmi, run, caplog):
    (row,) = run(f"rate --constellation 16qam --snr 8 {option} {{files}}/../keyed/{name} --json")
    close(row["bmi"], bmi, 1e-9)
    assert "joined on" in caplog.text


def test_any_key_in_any_order_and_form_is_joined_or_refused(file):
    order, p = np.random.default_rng(1).permutation(16), np.arange(1, 17) / 136

    def table(header, *columns):
        rows = np.column_stack(columns)[order]
        return file(saved(np.savetxt, rows, fmt="%s", delimiter=",", header=header, comments=""))

    scaled = np.round(XY / 10**0.5, 3)
    for header, *keys in [
        ("I,Q,p", scaled),
        ("", XY),
        ("", STRINGS),
        ("", QAM.labels),
        ("label,p", GRAY + 1),
        ("n,p", np.arange(1, 17)),
        ("symbol,p", QAM.points),
        ("I,Q,label,p", XY, np.arange(16)),
    ]:
        close(pr.read_probabilities(table(header, *keys, p), 16, constellation=QAM), p, 1e-15)
    found = pr.read_labels(table("index,label", np.arange(16), GRAY), 16)
    assert np.array_equal(found, QAM.labels)
    path = file(mat(c=QAM.points[order], p=p[order]))
    close(pr.read_probabilities(path, 16, constellation=QAM), p, 1e-15)
    for message, header, key in [
        ("points in column I and column Q are not", "I,Q,p", XY + 0.5),
        ("labels in column label are not", "label,p", [f"1{it}" for it in STRINGS]),
        ("number each point once", "index,p", np.arange(16) // 2),
        ("indices or labels", "", np.arange(16)),
    ]:
        with pytest.raises(ValueError, match=message):
            pr.read_probabilities(table(header, key, p), 16, constellation=QAM)


def test_saved_results_are_joined_on_their_points():
    path, turned = DATA / "results-v1" / "rate.json", pr.Constellation(np.roll(QAM.points, 5))
    found = pr.read_probabilities(path, 16, at=0, constellation=turned)
    close(found, np.roll(P, 5), 1e-15)
    with pytest.warns(UserWarning, match="in their order"):
        pr.read_probabilities(path, 16, at=0, constellation=pr.psk(16))


def test_files_that_may_hold_less_than_was_meant_are_told_so():
    with pytest.warns(UserWarning, match="one quadrant"):
        pr.read_constellation(KEYED / "quadrant.npy")
    with pytest.warns(UserWarning, match="only 4 are distinct, and point 3"):
        pr.read_constellation(FAULTS / "sent_symbols.csv")
    with pytest.raises(ValueError, match=r"prob has the shape \(4, 4\)"):
        pr.read_constellation(KEYED / "p_as_grid.mat")


def test_repeated_points_with_labels_are_not_taken_for_sent_symbols(file):
    for content, labels in [("x,label\n1,0\n1,1\n-1,2\n3,3", None), ("1\n1\n-1\n3", [0, 1, 2, 3])]:
        with pytest.warns(
            UserWarning, match=r"^(?!.*sent).*first repeat; each keeps its own label"
        ):
            pr.read_constellation(file(content), labels)


@crossing
@pytest.mark.parametrize("separator", [",", " ", ";", "\t", ", "])
@pytest.mark.parametrize(("rows", "columns"), [(2, 200_000), (200, 200), (600, 8000)])
def test_an_oversized_table_is_refused_before_its_cells_are_read(
    rows, columns, separator, file, monkeypatch
):
    monkeypatch.delattr("pcs_core.files.table.find_table")
    with pytest.raises(ValueError, match=r"(16,384|128).*limit"):
        pr.read_constellation(file((separator.join(["0.25"] * columns) + "\n") * rows))


def test_an_oversized_json_is_refused_before_it_is_parsed(file, monkeypatch):
    monkeypatch.delattr(json, "loads")
    with pytest.raises(ValueError, match=r"16,384.*limit"):
        pr.read_constellation(file("[" + "[1.5, 2.5], " * 500_000 + "[0, 0]]"))


def test_a_workbook_is_told_to_be_saved_as_csv(file):
    with zipfile.ZipFile(path := file(""), "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match=r"^(?!.*npz).*save the sheet as CSV"):
        pr.read_constellation(path)


@pytest.mark.parametrize("header", ["label", "Index", "symbol"])
@pytest.mark.parametrize("values", [[0, 1, 2, 3], [3, 1, 4, 2], [0, 0, 3, 1]], ids=str)
def test_a_column_of_symbols_holds_no_probabilities(header, values, file):
    for text in ("\n".join(map(str, [header, *values])), json.dumps({header: values})):
        with pytest.raises(ValueError, match="no probabilities"):
            pr.read_probabilities(file(text), 4)
    close(pr.read_probabilities(file("n\n10\n30\n30\n10"), 4), [1 / 8, 3 / 8, 3 / 8, 1 / 8], 0)


@pytest.mark.parametrize("labels", [["00", "01", "11", "10"], ["0", "1", "3", "2"]], ids=str)
def test_json_may_have_its_numbers_in_quotes(labels, file):
    columns = {
        "I": ["1", "0", "0", "1"],
        "Q": ["-1.5", "1e0", 2, "+3"],
        "label": labels,
        "p": ["0.1", "0.2", "0.3", "0.4"],
    }
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for document in (columns, records):
        c, p = pr.read_constellation(file(json.dumps(document)))
        close(c.points, [1 - 1.5j, 1j, 2j, 1 + 3j], 0)
        close(p, [0.1, 0.2, 0.3, 0.4], 1e-16)
        assert (c.labels @ [2, 1]).tolist() == [0, 1, 3, 2]
    close(
        pr.read_constellation(file('[["1", "2"], ["-1", "0.5"], ["3", "-2"]]'))[0].points[1],
        -1 + 0.5j,
        0,
    )
    with pytest.raises(ValueError, match="no bit strings"):
        pr.read_probabilities(file('{"p": ["1,000", "2,000"]}'), 2)


def test_a_missing_count_does_not_turn_the_commas_into_decimal_marks(file):
    with pytest.raises(ValueError, match=r"line 2|3 rows"):
        pr.read_probabilities(file("index,count\n0,\n1,40\n2,35\n3,15"), 4)
    found = pr.read_probabilities(file("index,count\n0,10\n1,40\n2,35\n3,15"), 4)
    close(found, [0.1, 0.4, 0.35, 0.15], 1e-16)
