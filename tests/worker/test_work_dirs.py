import asyncio
import glob
import os

from dagu_worker.engine.work_dirs import WorkDirs
from dagu_worker.link.spool import Spool


def test_each_directory_is_new_and_empty_and_none_outlasts_a_burst():
    async def main():
        spool, taken, made_ahead = Spool(1, 1), [], 0
        work_dirs = WorkDirs(spool)
        while made_ahead < 20:
            waiting = glob.glob(f"{spool.directory}/*.work")
            taken.append(path := work_dirs.take())
            made_ahead += path in waiting
            assert os.listdir(path) == []
            os.mkdir(f"{path}/left")
            work_dirs.discard(path)
            await asyncio.sleep(0)
        await work_dirs.close()
        left = glob.glob(f"{spool.directory}/*.work")
        spool.close()
        return taken, left

    taken, left = asyncio.run(main())
    assert len(set(taken)) == len(taken)
    assert left == []
