"""HU tables as people save them."""

import pytest

from dicom_bridge.errors import InputError
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import protocol_text
from tests.support import exports, patients

ROWS = (-1000, 0.001), (0, 1.05), (3000, 2.5)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return exports.read(exports.save(tmp_path_factory.mktemp("hu") / "p.mat", patients.block()))


def table_of(case, folder, content):
    (folder / "scanner.csv").write_bytes(content)
    goals = exports.protocol(folder, patients.TARGET + '[dose]\nhu_table = "scanner.csv"\n')
    return resolve_protocol(protocol_text(goals), case, []).dose.hu_table


@pytest.mark.parametrize(
    "content",
    [
        b"# matRad's format\n-1000 0.001  % air\n0 1.05\n3000 2.5\n",
        b"HU,RSP\r\n-1000,0.001\r\n0,1.05\r\n3000,2.5\r\n,\r\n",
        b"-1000, 0.001\n0, 1.05\n3000, 2.5",
        b"\xef\xbb\xbfsep=;\nHU;RSP;\n-1000;0,001;\n0;1,05;\n3000;2,5;\n",
        b'"HU","RSP"\n"-1000","0,001"\n"0","1,05"\n"3000","2,5"\n',
        b'CT number,SPR\n"-1,000",1E-03\n0,1.05\n"3,000",2.5\n',
        b"-1000 0,001\n0 1,05\n3000 2,5\n",
        "HU\tStopping power\n\u22121000\t0,001\n0\t1,05\n3 000\t2,5\n".encode("utf-16"),
        b"Scanner 2, 120 kV\nInsert;HU;RSP\nAir;-1000;0,001\nWater;0;1,05\nBone;3000;2,5\n",
        b"RSP;HU\n0,001;-1000\n1,05;0\n2,5;3000\n",
        b"3000,2.5\r0,1.05\r-1000,0.001\r",
    ],
)
def test_a_table_is_read_as_a_spreadsheet_saves_it(case, tmp_path, content):
    assert table_of(case, tmp_path, content) == ROWS


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"-700;0,3\n0;1\n1200;1,6\n", "gives air (-1000 HU) a stopping power of 0.3"),
        (b"-1000;0\n-500;5\n0;1\n1200;1,6\n", "falls from 5 at -500 HU"),
        (b"-1000,0,001\n0,1,05\n", "line 1 that is not two numbers"),
        (b"-1000;0\n0;1\n100;\n3000;2,5\n", "line 3 that is not two numbers"),
        (b"HU;Mass density\n-1000;0\n0;1\n3000;2,8\n", "A density is no stopping power"),
        (b"PK\x03\x04", "Save it as CSV"),
        (b"", "no row of two numbers"),
    ],
)
def test_a_table_that_cannot_be_a_scanners_is_refused_by_name(case, tmp_path, content, words):
    with pytest.raises(InputError, match=r"scanner\.csv") as raised:
        table_of(case, tmp_path, content)
    assert words in str(raised.value)
