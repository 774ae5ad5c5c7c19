import pytest

from m2msched import InputError
from m2msched.deploy.ray.tokens import user_token


@pytest.fixture
def token_file(tmp_path, monkeypatch):
    path = tmp_path / "secrets" / "token"
    monkeypatch.delenv("RAY_AUTH_TOKEN", raising=False)
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(path))
    return path


def test_a_token_is_made_once_for_its_owner_alone(token_file):
    token = user_token(create=True)
    assert len(token) == 64
    assert token == user_token(create=True) == token_file.read_text()
    assert token_file.stat().st_mode & 0o777 == 0o600


def test_a_missing_token_names_the_file(token_file):
    with pytest.raises(InputError, match=f"{token_file}: no cluster token"):
        user_token()
    assert not token_file.exists()


def test_the_variable_comes_before_the_file(token_file, monkeypatch):
    user_token(create=True)
    monkeypatch.setenv("RAY_AUTH_TOKEN", "from-the-variable")
    assert user_token() == "from-the-variable"


@pytest.mark.parametrize("content", [b"abc123\n", b" abc123\r\n", b"\xef\xbb\xbfabc123"])
def test_what_an_editor_adds_is_not_a_part_of_the_token(token_file, content):
    token_file.parent.mkdir()
    token_file.write_bytes(content)
    assert user_token() == "abc123"


@pytest.mark.parametrize("content", [b"", b"abc123\nabc123", "abc123".encode("utf-16")])
def test_an_unusable_token_is_refused_without_being_shown(token_file, content):
    token_file.parent.mkdir()
    token_file.write_bytes(content)
    with pytest.raises(InputError, match="one line of ASCII") as caught:
        user_token()
    assert "abc123" not in str(caught.value)
