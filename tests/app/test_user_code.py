import hashlib
import pickle
from pathlib import Path

import pytest

from m2msched import InputError
from m2msched.text.user_code import UserCode, blaming, names_code


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "source",
    [
        b"x = '\xc3\xa9'\n",
        b"\xef\xbb\xbfx = '\xc3\xa9'\r\n",
        b"# coding: latin-1\nx = '\xe9'",
        b"from dataclasses import dataclass\n@dataclass\nclass A:\n  x: 'str'\nx = A('\xc3\xa9').x",
    ],
)
def test_code_loads_where_its_file_is_gone(source):
    Path("a:b.py").write_bytes(source)
    shipped = pickle.dumps(UserCode.read("a:b.py:x", "--policy"))
    Path("a:b.py").unlink()
    code = pickle.loads(shipped)
    assert code.load() == "é"
    assert code.record["sha256"] == hashlib.sha256(source).hexdigest()


@pytest.mark.parametrize(
    ("text", "source", "message"),
    [
        ("mine.py", "", "as in mine.py:policy"),
        ("mine.py:", "", "as in mine.py:policy"),
        ("other.py:x", "", "cannot read other.py: No such file"),
        ("mine.py:polcy", "policy = 1", "defines no 'polcy'. Did you mean 'policy'"),
        ("mine.py:x", "x = 1\ndef f(:\n", "mine.py, line 2: SyntaxError"),
        ("mine.py:x", "import json\n\njson.loads('')", "mine.py, line 3: JSONDecodeError"),
        ("mine.py:x", "import sys\nsys.exit(0)", "mine.py, line 2: SystemExit"),
        ("mine.py:x", "x\0", "mine.py.*null bytes"),
    ],
)
def test_a_mistake_is_told_with_its_place(text, source, message):
    Path("mine.py").write_text(source)
    assert names_code(text)
    with pytest.raises(InputError, match=message):
        UserCode.read(text, "--policy").load()


def test_a_later_call_is_blamed_on_its_innermost_line():
    outer = UserCode("mine.py", "f", b"def f():\n  g()\ndef g():\n  1 / 0").load()
    with pytest.raises(InputError, match=r"mine\.py, line 4: ZeroDivision"), blaming("mine.py"):
        outer()
