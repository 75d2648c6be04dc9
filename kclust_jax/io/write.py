"""Files that are written whole or not at all."""

import csv
import io
import os
import secrets
from pathlib import Path

from kclust_jax.io.text import FileError
from kclust_jax.problem import Problem
from kclust_jax.results import Solution

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def require_writable(path: Path) -> None:
    """Fail now, rather than after a long search."""
    folder = path.resolve().parent
    if path.is_dir():
        raise FileError(path, "this is a folder; give a file's name")
    if not folder.is_dir():
        raise FileError(path, "its folder does not exist")
    if path.exists() and not os.access(path, os.W_OK):
        raise FileError(path, "this file cannot be written")
    if not _is_stream(path) and not os.access(folder, os.W_OK):
        raise FileError(path, "its folder cannot be written")


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device, which must be written to and never replaced."""
    return path.exists() and not path.is_file()


def write_whole(path: Path, content: bytes) -> None:
    """Write beside `path`, then rename, so that a failure leaves what was there before."""
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        if _is_stream(path):
            path.write_bytes(content)
            return
        try:
            with draft.open("xb") as file:
                if target.exists():
                    draft.chmod(target.stat().st_mode)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(path, f"could not be written: {error.strerror or error}") from None


def _as_text(name: str) -> str:
    """`name`, behind an apostrophe where a spreadsheet would take it for a formula."""
    return "'" + name if name.startswith(_FORMULA_STARTS) else name


def assignments_csv(problem: Problem, solutions: list[Solution], *, with_k: bool) -> bytes:
    """Each client's center and distance, in each of `solutions`."""
    clients = problem.client_ids or range(problem.n_clients)
    sites = problem.facility_ids or range(problem.n_facilities)
    skipped = 0 if with_k else 1
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["k", "client", "center", "distance"][skipped:])
    for solution in solutions:
        centers = [_as_text(str(sites[center])) for center in solution.centers]
        served = zip(clients, solution.labels.tolist(), solution.distances.tolist(), strict=True)
        for client, label, distance in served:
            answer = (centers[label], repr(distance).removesuffix(".0")) if label >= 0 else ("", "")
            writer.writerow([len(centers), _as_text(str(client)), *answer][skipped:])
    content = text.getvalue()
    # Excel takes a CSV file for UTF-8 only if it starts with a byte-order mark.
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")
