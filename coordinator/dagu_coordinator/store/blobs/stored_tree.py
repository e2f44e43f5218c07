"""Reading the files of a stored tree, a blob at a time."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import accumulate

from dagu_common.files.trees import shown
from dagu_common.proto import worker_pb2 as pb


class StoredTree:
    def __init__(self, tree: pb.Tree, get: Callable[[str], bytes]) -> None:
        self.tree, self._get = tree, get
        self.entries = {shown(entry.path): entry for entry in tree.entries}
        paths, sizes = [shown(each.path) for each in tree.entries], [each.size for each in tree.entries]
        self._file_starts = dict(zip(paths, accumulate(sizes, initial=0), strict=False))
        self._blob_starts = list(accumulate((blob.size for blob in tree.blobs), initial=0))

    def reader(self, path: str) -> Callable[[int, int], bytes]:
        """Given an offset and a count. Reading from start to end fetches each blob once."""
        get = lru_cache(1)(self._get)
        return lambda offset, count: b"".join(self._pieces(path, offset, count, get))

    def contents(self, paths: Iterable[str]) -> Iterator[bytes]:
        """These files, one after another."""
        get = lru_cache(1)(self._get)
        for path in paths:
            yield from self._pieces(path, 0, self.entries[path].size, get)

    def _pieces(self, path: str, offset: int, count: int, get: Callable[[str], bytes]) -> Iterator[bytes]:
        start = self._file_starts[path]
        at, end = start + offset, start + min(self.entries[path].size, offset + count)
        while at < end:
            index = bisect_right(self._blob_starts, at) - 1
            first = self._blob_starts[index]
            yield (piece := get(self.tree.blobs[index].digest)[at - first : end - first])
            at += len(piece)
