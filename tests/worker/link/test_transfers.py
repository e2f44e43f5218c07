import asyncio
import hashlib
import os

from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.link.transfers import Download, MessageSize, Upload

DATA = os.urandom(3_000_000)
DIGEST = hashlib.sha256(DATA).hexdigest()


class NarrowLink:
    """It drops any message over 100 KB."""

    def __init__(self):
        self.received, self.dropped = bytearray(), []

    def carry(self, size):
        if size > 100_000:
            self.dropped.append(size)
            raise UnavailableError("reset")

    async def upload(self, piece):
        self.carry(len(piece.data))
        assert piece.offset == len(self.received)
        self.received += piece.data

    async def download(self, request):
        self.carry(request.limit)
        data = DATA[request.offset : request.offset + request.limit]
        return pb.Piece(digest=DIGEST, size=len(DATA), offset=request.offset, data=data)


def until_through(transfer, link):
    size = MessageSize()
    for _ in range(10):
        try:
            return asyncio.run(transfer.finish(link, size))
        except UnavailableError:
            continue
    raise AssertionError("it never crossed")


def test_a_message_that_fails_to_cross_is_not_sent_again_at_that_size():
    up, down = NarrowLink(), NarrowLink()
    assert (until_through(Upload(DATA), up), up.received) == (DIGEST, DATA)
    assert until_through(Download(pb.DownloadRequest()), down) == DATA
    for link in (up, down):
        assert link.dropped == sorted(set(link.dropped), reverse=True)
