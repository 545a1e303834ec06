import runpy
from pathlib import Path

from sklearn.feature_extraction.text import HashingVectorizer


def test_the_embeddings_example_alarms_on_a_new_subject(capsys):
    """With dense hashed pieces of words in place of the model, which is no dependency."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/text_embeddings.py"))
    words = HashingVectorizer(n_features=384, analyzer="char_wb", ngram_range=(3, 5))
    example["main"](lambda texts: words.transform(texts).toarray())
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("same subjects: alarm=False")
    assert lines[1].startswith("a new subject: alarm=True")
    assert len(lines) == 7
