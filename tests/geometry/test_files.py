import contextlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbldoa import Array, InputError

POSITIONS = [[0.032, 0, 0], [0, 0.0325, 0], [-0.032, 0, 0.01]]
ODAS = """# A board
raw: { fS = 48000; nChannels = 6; interface: { type = "soundcard"; card = 1; } }
mapping: { map: (2, 0, 3, 4); }
general: {
    speedofsound: { mu = 340.0; sigma2 = 25.0; };
    mics = (
        { mu = ( +0.032, +0.000, +0.000 ); }, { mu = ( +0.5, +0.5, +0.5 ); },
        { mu = ( +0.000, +3.25E-2, +0.000 ); }, { mu = ( -0.032, +0.000, +0.010 ); }
    );
};
"""
FORMS = {
    "a.json": json.dumps({"positions_m": POSITIONS}),
    "plain.csv": "0.032,0,0\n0,0.0325,0\n-0.032,0,0.01",
    "header.csv": "mic, x, y, z\nA, 0.032, 0, 0\nB, 0, 0.0325, 0\n\n"
    "C, -0.032, 0, 0.01\n,,,\nTotal,0,0.0325,0.01",
    "german.csv": "Mikrofone;;\nX [mm];Y [mm];Z [mm]\n32;0;0\n0;32,5;0\n-32;0;10\n",
    "quoted.csv": 'z_cm,y_cm,x_cm\n0,0,"3,2"\n0,"3,25",0\n1,0,"-3,2"\n',
    "units.csv": "sep=;\nx;y;z\nmm;mm;mm\n32;0;0\n0;32.5;0\n-32;0;10\n",
    "numbered.tsv": "My array, rev 2\n1\t0,032\t0\t0\n2\t0\t0,0325\t0\n3\t-0,032\t0\t0,01\n",
    "savetxt.txt": "# x y z\n3.2e-02 0.0e+00 0\n0 3.25e-02 0\n-3.2e-02  0  1e-2\n",
    "odas.cfg": ODAS,
    "acoular.xml": '<?xml version="1.1" encoding="utf-8"?><MicArray name="a"><!-- c -->'
    + "".join(f'<pos Name="P" x="\t{x} " y="{y}" z="{z}"/>' for x, y, z in POSITIONS)
    + "</MicArray>",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_positions(tmp_path, name, encoding):
    (tmp_path / name).write_bytes(FORMS[name].replace("\n", "\r\n").encode(encoding))
    assert Array.load(tmp_path / name).positions_m.tolist() == POSITIONS


def test_odas_channels_count_from_one_and_zero_is_no_microphone(tmp_path):
    (tmp_path / "a.cfg").write_text(ODAS)
    array = Array.load(tmp_path / "a.cfg")
    assert (array.channels, array.device_channels) == ((1, 2, 3), 6)
    assert (array.sample_rate, array.sound_speed) == (48000, 340)


def test_the_first_release_of_the_array_file_opens(tmp_path):
    text = '{"positions_m": [[0.032, 0, 0], [0, 0.032, 0]], "channels": [1, 2], "sound_speed": 340}'
    (tmp_path / "a.json").write_text(text)
    assert json.loads(text).items() <= Array.load(tmp_path / "a.json").to_dict().items()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "x,y\n0,0\n0.1,oops\n", "line 3, column 2"),
        ("a.csv", "x,y\n0,0\n0,1,0,5\n", "decimal commas"),
        ("a.csv", "0,032,0,0,0,0\n0,0,0,032,0,0\n", "6 columns"),
        ("a.csv", "1,0.03,0\n2,0,0.03\n3,-0.03,0\n", "add a header"),
        ("a.csv", "#DIV/0!,0.1,0.1\n0.2,0,0\n0,0.3,0\n", "line 1, column 1"),
        ("a.csv", "x (furlong),y\n0,0\n1,0\n", "furlong"),
        ("a.json", '{"positions_m": [[0, 0], [1, 0],]}', "line 1, column"),
        ("a.json", "[" * 100_000, "nested"),
        ("a.xml", '<Calib><pos Name="1" factor="1"/></Calib>', "calibration"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY e "1">]><a><pos x="&e;" y="0" z="0"/></a>', "entities"),
        ("a.cfg", ODAS.replace("(2, 0, 3, 4)", "(1, 2)"), "2 entries and general.mics 4"),
        ("a.cfg", '@include "other.cfg"\n', "not followed"),
        ("a.cfg", "general: {", "not a valid ODAS"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused_for_their_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        Array.load(tmp_path / name)


@given(
    millimetres=st.lists(
        st.tuples(*[st.integers(-999, 999)] * 3), min_size=2, max_size=9, unique=True
    ),
    delimiter=st.sampled_from(";\t"),
    decimal=st.sampled_from(".,"),
)
def test_tables_round_trip(tmp_path_factory, millimetres, delimiter, decimal):
    rows = [["x (cm)", "y (cm)", "z (cm)"], *([str(v / 10) for v in row] for row in millimetres)]
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_text("\n".join(map(delimiter.join, rows)).replace(".", decimal))
    assert Array.load(path).positions_m == pytest.approx(np.array(millimetres) / 1000)


@given(name=st.sampled_from(list(FORMS)), data=st.data())
def test_damage_gives_an_array_or_a_refusal(tmp_path_factory, name, data):
    content, path = FORMS[name].encode(), tmp_path_factory.mktemp("damaged") / name
    for _ in range(10):
        start = data.draw(st.integers(0, len(content)))
        path.write_bytes(content[:start] + data.draw(st.binary(max_size=3)) + content[start + 3 :])
        with contextlib.suppress(InputError):
            assert np.isfinite(Array.load(path).positions_m).all()
