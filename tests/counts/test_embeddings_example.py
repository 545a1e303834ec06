import runpy
from pathlib import Path

import pytest
from sklearn.feature_extraction.text import HashingVectorizer


@pytest.fixture
def minilm(monkeypatch):
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    from sentence_transformers import SentenceTransformer

    try:
        return SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu").encode
    except Exception as error:  # the hub's client has no one class for a failed download
        pytest.skip(f"The model could not be downloaded: {error!r}")


@pytest.fixture
def hashed_pieces():
    words = HashingVectorizer(n_features=384, analyzer="char_wb", ngram_range=(3, 5))
    return lambda texts: words.transform(texts).toarray()


@pytest.mark.parametrize("embedder", ["minilm", "hashed_pieces"])
def test_the_embeddings_example_alarms_on_a_new_subject(embedder, request, capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/text_embeddings.py"))
    example["main"](request.getfixturevalue(embedder))
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("same subjects: alarm=False")
    assert lines[1].startswith("a new subject: alarm=True")
    assert len(lines) == 7
