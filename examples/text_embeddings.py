"""Monitor text through its embeddings, which show a change of subject that its length cannot.

Needs `pip install sentence-transformers`, and downloads a model of 90 MB on its first run.
The texts are docstrings of Python's own library: about networking, then partly about numbers.
"""

import ast
import random
import sysconfig
from pathlib import Path

import pandas as pd

from rks_monitor import Monitor


def sentences(*patterns):
    """The distinct first lines of the docstrings in some of the library's files, shuffled."""
    library = Path(sysconfig.get_path("stdlib"))
    files = [path for pattern in patterns for path in library.glob(pattern)]
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_bytes())))
    docstrings = (ast.get_docstring(node) for node in nodes if isinstance(node, ast.FunctionDef))
    lines = sorted({text.splitlines()[0] for text in docstrings if text})
    return random.Random(0).sample(lines, len(lines))


def main(embed):
    def table(texts):
        return pd.DataFrame({"embedding": list(embed(texts))})  # one column of vectors

    usual = sentences("email/*.py", "http/*.py", "asyncio/*.py", "urllib/*.py", "*lib.py")
    other = sentences("statistics.py", "fractions.py", "numbers.py", "_pydecimal.py")
    monitor = Monitor("docstrings")
    monitor.set_reference(table(usual[:500]))

    batches = {"same subjects": usual[500:700], "a new subject": usual[700:860] + other[:40]}
    for name, texts in batches.items():
        batch = table(texts)
        report = monitor.check(batch, batch_id=name)
        print(f"{name}: alarm={report.alarm}, p={report.p_value:.3f}")
        if report.alarm:
            # No single dimension means anything, so read the rows that the witness picks out.
            for row in report.witness.score(batch).argsort()[::-1][:5]:
                print("   ", texts[row])


if __name__ == "__main__":
    from sentence_transformers import SentenceTransformer

    main(SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2").encode)
