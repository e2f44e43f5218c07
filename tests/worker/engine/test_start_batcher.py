import asyncio

from dagu_worker.engine.start_batcher import StartBatcher


def test_a_burst_starts_in_order_and_leaves_the_loop_turns_for_other_work():
    async def main():
        batcher, events = StartBatcher(), []

        async def start(number):
            await batcher.turn()
            events.append(number)

        tasks = [asyncio.create_task(start(number)) for number in range(50)]
        asyncio.get_running_loop().call_soon(events.append, "other")
        await asyncio.gather(*tasks)
        return events

    assert asyncio.run(main()) == [*range(16), "other", *range(16, 50)]
