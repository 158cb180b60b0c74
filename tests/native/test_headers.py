"""The Python source points at the native code by paths, which must stay true."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
MENTION = re.compile(r"\bcsrc/[\w/]+(?:\.(?:hpp|cpp|cu)\b)?|[\w/]+\.hpp\b")


def test_every_native_path_that_python_mentions_exists():
    mentions = [
        (str(source.relative_to(ROOT)), path)
        for folder in ("torchfsv", "tests", "experiments")
        for source in sorted((ROOT / folder).rglob("*.py"))
        for path in MENTION.findall(source.read_text())
    ]
    assert mentions
    assert [(source, path) for source, path in mentions if not (ROOT / path).exists()] == []
