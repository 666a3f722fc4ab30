import numpy as np
import pytest

from feasibly.files import read_angles

ANGLES = [-1.5, 0, 22.25, 90]


def test_ranges(refused):
    assert read_angles("0:180", 4).tolist() == [0, 45, 90, 135]
    assert read_angles("90:-90", 2).tolist() == [90, 0]
    for spec in ("0:", "5:5", "0:180:2", "0:inf", "0:pi"):
        refused("not a range", read_angles, spec, 4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    (tmp_path / "a.txt").write_bytes(newline.join(["Winkel (\u00b0)", *map(str, ANGLES)]).encode(encoding))
    assert read_angles(tmp_path / "a.txt", 99).tolist() == ANGLES


@pytest.mark.parametrize(
    "text",
    [
        "Scan 12\n\nangle\n-1.5\n\n0 # start\n  22.25\t\n% note\n9e1\n\n",
        "-1,5\n0\n22,25\n90\n",
        "Angle, degrees\n-1,50\n0,00\n22,25\n90,00\n",
        'sep=;\n"angle";\n"-1,5";\n0;\n;\n"22,25";\n90;\n',
        "angle,,\n-1.5,,\n0,,\n,,\n22.25,,\n90,,\n",
        "-1.5,0,22.25,90",
        "index,angle\n0,-1.5\n1,0\n\n2,22.25\n3,90",
        "Theta (deg);note\n-1,5;ok\n0;\n22,25;seen twice\n90;ok",
        "\uff0d\uff11\uff0e\uff15\n0\n22.25\n90",
        "-1,5; 0; 22,25; 90",
        "-1,5, 0, 22,25, 90",
        '"-1,5",0,"22,25",90',
        "theta\t-1.5\t0\t22.25\t90",
        "[-1.5   0.\n 22.25 90.  ]",
        "\u22121.5\u00b0\n+0\u00a0\n22.25 deg\n90\n\x1a",
    ],
)
def test_layouts(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert read_angles(str(tmp_path / "a.csv"), 4).tolist() == ANGLES


@pytest.mark.parametrize("step", [0.5, 1, 180 / 181, 180 / 179, 1.125])
def test_even_steps_with_decimal_commas(tmp_path, step):
    angles = np.round(np.arange(180) * step, 3)
    (tmp_path / "a.txt").write_text("\n".join(f"{a:.3f}".replace(".", ",") for a in angles))
    np.testing.assert_allclose(read_angles(tmp_path / "a.txt", 180), angles)


def test_a_heading_can_say_radians(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.radians(ANGLES), header="theta [rad]")
    np.testing.assert_allclose(read_angles(tmp_path / "a.txt", 4), ANGLES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("angle\n", "no angles"),
        ("0\n1O\n20", "line 2: '1O'"),
        ("O.5\n1\n2", "line 1: 'O.5'"),
        ("nan\n1\n2", "line 1: 'nan'"),
        ("0\n#N/A\n2", "line 2"),
        ("0\n1e999", "angle 1"),
        ("0 0.0\n1 0.5", "line 1 has 2 numbers"),
        ("0,0\n1,45\n2,90", "row number"),
        ("angle,weight\n0,1\n45,1", "two numbers"),
        ("angle\n#DIV/0!\n1\n2", "line 2"),
        ("angle\nabout 12.5\n20\n30", "line 2: 'about'"),
        ("(12.5)\n0\n12.5", "negative"),
        ("0,90", "two numbers"),
        ("0.5\n1,5", "line 2"),
        ("980\n990\n1,000", "thousands"),
        ("radians\n0\n90", "look like degrees"),
        ("\1\0\0\2\3", "not a text file"),
    ],
)
def test_unclear_lists_are_refused(tmp_path, refused, text, cause):
    (tmp_path / "a.txt").write_text(text)
    refused(cause, read_angles, tmp_path / "a.txt", 3)


def test_arrays(tmp_path, refused):
    np.save(tmp_path / "a.npy", np.float32(ANGLES)[:, None])
    assert read_angles(tmp_path / "a.npy", 4).tolist() == ANGLES
    np.save(tmp_path / "a.npy", np.ones((2, 2)))
    refused("not a list", read_angles, tmp_path / "a.npy", 4)
