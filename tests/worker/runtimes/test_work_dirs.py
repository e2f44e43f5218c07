import asyncio
import glob
import os

from dagu_worker.link.spool import Spool
from dagu_worker.runtimes.work_dirs import WorkDirs


def test_each_directory_is_new_and_empty_and_one_spare_outlasts_a_burst():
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
        [spare] = glob.glob(f"{spool.directory}/*.work")
        assert len({*taken, spare}) == len(taken) + 1
        os.rmdir(spare)
        assert os.listdir(work_dirs.take()) == []
        spool.close()

    asyncio.run(main())
