"""The workspace: stages stored under the keys of their inputs, each whole or absent."""

import errno
import json
import logging
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
from filelock import BaseFileLock, FileLock, Timeout

from pipeline.errors import InputError
from pipeline.store.drafts import draft_folder, put_in_place

FORMAT = 4
log = logging.getLogger("crl")

Facts = dict[str, Any]


@dataclass(frozen=True)
class Stage:
    """A folder of finished files, and the facts recorded with them."""

    folder: Path
    facts: Facts

    def read(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        return pl.read_parquet(
            self.folder / f"{name}.parquet", columns=columns, glob=False, hive_partitioning=False
        )


def stage_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.iterdir())


def read_manifest(folder: Path) -> dict[str, Any] | None:
    try:
        manifest = json.loads((folder / "manifest.json").read_bytes())
    except (OSError, ValueError):
        return None
    is_whole = isinstance(manifest, dict) and all(
        isinstance(manifest.get(k), dict) for k in ("files", "facts")
    )
    return manifest if is_whole else None


def open_stage(folder: Path) -> Stage | None:
    """The stage, if all its files are as they were written."""
    manifest = read_manifest(folder)
    try:
        if manifest and all(_checksum(folder / name) == known for name, known in manifest["files"].items()):
            return Stage(folder, manifest["facts"])
    except OSError:
        pass
    return None


def write_stage(folder: Path, scratch: Path, build: Callable[[Path], Facts]) -> Stage:
    """Build in a scratch folder and move it into place."""
    draft = scratch / uuid.uuid4().hex
    draft.mkdir(parents=True)
    try:
        facts = json.loads(json.dumps(build(draft)))
        files = {path.name: _checksum(path) for path in sorted(draft.iterdir())}
        (draft / "manifest.json").write_text(json.dumps({"files": files, "facts": facts}))
        if folder.exists() and not open_stage(folder):
            log.warning("A damaged copy of %s/%s was replaced.", folder.parent.name, folder.name)
            shutil.rmtree(folder, ignore_errors=True)
        folder.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.rename(folder)
        except OSError:
            if finished := open_stage(folder):  # another process was quicker
                return finished
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return Stage(folder, facts)


def _checksum(path: Path) -> int:
    value = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            value = zlib.crc32(chunk, value)
    return value


class Workspace:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.store = self.root / "store"
        self.scratch = self.store / "scratch"  # belongs to the command whose turn it is
        self.used: set[Path] = set()  # the stages that have been handed out
        self._turns = 0
        self._warned: set[str] = set()

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)

    def is_intact(self) -> bool:
        """Whether the stages that were handed out are still on disk as they were."""
        return all(open_stage(folder) for folder in self.used)

    def open(self) -> None:
        """Make the workspace, or check that this version can read it."""
        marker = self.root / "workspace.json"
        try:
            stored = json.loads(marker.read_bytes())["format"]
        except (OSError, ValueError, KeyError, TypeError):
            stored = None
        if stored is not None and stored not in range(1, FORMAT + 1):
            raise InputError(
                f"{self.root} is a workspace of format {stored}, newer than this version's format {FORMAT}. "
                "Upgrade constrained-recursive-logit, or choose another folder with --workspace."
            )
        try:
            self.scratch.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(
                f"{self.root} cannot be a workspace: {error.strerror}. Choose another folder."
            ) from None
        if stored != FORMAT:  # an earlier format differs only in stages, whose keys are no longer asked for
            with self.replacing(marker) as draft:
                draft.write_text(json.dumps({"format": FORMAT}))

    @contextmanager
    def turn(self) -> Iterator[bool]:
        """Be the only command at work here, and tell if that took a wait. A dead process holds no lock."""
        lock, waited = self._lock(), False
        try:
            lock.acquire(blocking=False)
        except Timeout:
            log.warning("Another command is using %s; waiting for it to finish.", self.root)
            lock.acquire()
            waited = True
        self._turns += 1
        try:
            if lock.lock_counter == 1:
                _discard([*self.scratch.glob("*"), *self.root.glob(".writing-*")])
            yield waited
        finally:
            self._turns -= 1
            lock.release()

    def is_busy(self) -> bool:
        """Whether another process has the turn."""
        with suppress(Timeout), self._lock().acquire(blocking=False):
            return False
        return True

    def _lock(self) -> BaseFileLock:
        # Resolved, or a process that names the workspace in two ways would wait for itself.
        return FileLock(self.store.resolve() / "lock", thread_local=False, is_singleton=True)

    @contextmanager
    def _drafting(self) -> Iterator[Path]:
        """A folder for drafts. Queries have their own, so that they need not wait for a run's turn."""
        if self._turns:
            yield self.scratch
            return
        folder = self.store / "drafts"
        lock = FileLock(self.store.resolve() / "drafts.lock", is_singleton=True)
        with lock:
            folder.mkdir(exist_ok=True)
            if lock.lock_counter == 1:
                _discard(list(folder.glob("*")))
            yield folder

    def folder(self, kind: str, key: str) -> Path:
        return self.store / kind / key

    def find(self, kind: str, key: str) -> Stage | None:
        return open_stage(self.folder(kind, key))

    def stage(self, kind: str, key: str, build: Callable[[Path], Facts]) -> Stage:
        """The stored stage, built first if it is missing or damaged."""
        self.used.add(self.folder(kind, key))
        if found := self.find(kind, key):
            return found
        with self._drafting() as drafts:
            return self.find(kind, key) or write_stage(self.folder(kind, key), drafts, build)

    @contextmanager
    def draft(self, name: str) -> Iterator[Path]:
        """A path for a passing file, which is removed even if this process is killed."""
        # A folder of its own: DuckDB writes a log beside its file.
        with self._drafting() as drafts, draft_folder(drafts) as folder:
            yield folder / name

    @contextmanager
    def replacing(self, path: Path) -> Iterator[Path]:
        """Yield a draft to write, which then takes the file's place in one step."""
        path.parent.mkdir(parents=True, exist_ok=True)
        with self.draft(f"{uuid.uuid4().hex}{path.suffix}") as draft:
            yield draft
            put_in_place(draft, path)


def _discard(leftovers: list[Path]) -> None:
    for path in leftovers:
        with suppress(OSError):
            if path.is_dir():
                # Moved first: a killed command's worker may still be writing it, and must not finish a part.
                shutil.rmtree(path.rename(path.with_name(f".writing-{uuid.uuid4().hex}")))
            else:
                path.unlink()
