"""This tree, and an earlier revision to compare it with."""

import compileall
import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "e607a3b"  # 0.2.0


def compile_tree(tree=ROOT):
    """As an installation does. Compiling at each start would add to both time and memory."""
    compileall.compile_dir(tree / "bmsd", quiet=1)


@contextlib.contextmanager
def exported(revision):
    """Gives a folder with that revision, which is named after it."""
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        sys.exit(f"git cannot export {revision}; name a revision that this clone has")
    with tempfile.TemporaryDirectory() as name:
        tree = Path(name, revision.replace("/", " "))
        tree.mkdir()
        subprocess.run(["tar", "-x"], cwd=tree, input=archive.stdout, check=True)
        compile_tree(tree)
        compile_tree()
        yield tree
