"""Check that a Dask client can be used, and that its workers run the same rsmdp."""

from collections.abc import Callable, Collection

from rsmdp._core import ModelError
from rsmdp.model.cluster._waiting import Client

#: The version of rsmdp in some process, and a hash of its source. Either is empty if it has none.
Identity = tuple[str, str]


def check_client(client: Client) -> None:
    """Refuse what is not a running, blocking Dask client."""
    if not hasattr(client, "nthreads"):
        raise ModelError(f"client must be a dask.distributed.Client, not {client!r:.60}")
    if client.asynchronous:
        raise ModelError("the Dask client is asynchronous; make one without asynchronous=True")
    if client.status != "running":
        raise ModelError(
            "the Dask client is closed, or has lost its scheduler. Connect a new one. A model "
            "that was built with the old one has to be built again"
        )


def check_versions(client: Client, workers: Collection[str] | None = None) -> None:
    """Refuse a worker, of these or else of all, whose code differs from that of this process."""
    identify = _portable_identify()
    version, source = identify()
    chosen = None if workers is None else list(workers)
    answers = client.run(identify, workers=chosen, on_error="ignore")

    for worker, (its_version, its_source) in answers.items():
        if not its_source:
            found = "has no rsmdp"
        elif version and its_version and its_version != version:
            found = f"has rsmdp {its_version}, and this process has {version}"
        elif its_source != source:
            found = "has another version of rsmdp's code than this process"
        else:
            continue
        raise ModelError(
            f"the Dask worker {worker} {found}. Install the same version everywhere, and restart "
            "the workers"
        )


def _portable_identify() -> Callable[[], Identity]:
    """Dask sends a nested function whole, so it runs even where this module does not exist."""

    def identify() -> Identity:
        import hashlib
        from pathlib import Path

        try:
            import rsmdp
        except ImportError:
            return "", ""
        try:
            version = rsmdp.__version__
        except ImportError:  # It is on the path without being installed.
            version = ""

        # Two checkouts may share a version. Line ends and the order of files vary by system.
        files = Path(rsmdp.__file__).parent.rglob("*.py")
        sources = sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
        return version, hashlib.sha256(b"".join(sources)).hexdigest()

    return identify
