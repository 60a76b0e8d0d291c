"""Freeze what a release stores, and how it behaves there, into `version_<N>/objects.tar.xz`.

Run it once for each release, from the top of the repository, with that release first on the path:

    git archive <commit> lipext | tar -x -C <folder>
    PYTHONPATH=<folder>:. python -P -m tests.api.storage.freeze

N is that of the release 0.N. Release 0.1 was frozen from commit 0d58f30, and 0.2 from ec5adac.
"""

import io
import json
import pickle
import tarfile
import tempfile
from pathlib import Path

import lipext
from tests.api.storage import catalogue
from tests.api.storage.behaviour import minimiser, observe

LEDGER = "budget.ledger"


class Pickler(pickle.Pickler):
    """Pickles as `pickle.dumps` does, but leaves the ledger's absolute path to the reader."""

    def persistent_id(self, thing):
        return LEDGER if isinstance(thing, str) and thing.endswith(LEDGER) else None


def pickled(thing):
    file = io.BytesIO()
    Pickler(file).dump(thing)
    return file.getvalue()


def entries(name, thing):
    """Yield the files of one object: its pickle, fresh and after use, and what it does."""
    yield f"{name}.pickle", (fresh := pickled(thing))
    expected = {"pickle": observe(pickle.loads(pickle.dumps(thing)))}
    observe(thing)
    if isinstance(thing, lipext.domains.Domain):
        expected["minimiser"] = observe(minimiser(thing))
    if isinstance(thing, lipext.Problem):
        thing.solve(catalogue.X[:500], catalogue.Y[:500], epsilon=2.0, random_state=0)
    if (used := pickled(thing)) != fresh:
        yield f"{name}.used.pickle", used
    if isinstance(thing, lipext.Release) or hasattr(thing, "coef_"):
        thing.save(file := io.StringIO())
        yield f"{name}.json", file.getvalue().encode()
        expected["file"] = observe(lipext.load(io.StringIO(file.getvalue())))
    yield f"{name}.expected", json.dumps(expected).encode()


def main():
    version, files = int(lipext.__version__.split(".")[1]), {}
    with tempfile.TemporaryDirectory() as folder:
        ledger = Path(folder) / LEDGER
        for name, thing in catalogue.everything(version, ledger):
            files.update(entries(name, thing))
        if ledger.exists():
            files[LEDGER] = ledger.read_bytes()
    path = Path(__file__).parent / f"version_{version}" / "objects.tar.xz"
    path.parent.mkdir(exist_ok=True)
    with tarfile.open(path, "x:xz") as archive:  # What is frozen is never written over.
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


if __name__ == "__main__":
    main()
