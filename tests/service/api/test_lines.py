"""The rules by which waiting requests are put in groups."""

import asyncio
import time

from service.errors import Unavailable
from service.usecases.together import Pace, Together, each


def served(serve, asked, **options):
    """The groups that were formed, and what each request got."""
    groups = []

    async def noting(group):
        groups.append(group)
        return await serve(group)

    async def main():
        together = Together()
        joined = (together.join("line", noting, one, **options) for one in asked)
        return await asyncio.wait_for(asyncio.gather(*joined, return_exceptions=True), 30)

    return groups, asyncio.run(main())


def test_a_group_that_hangs_does_not_hold_up_the_next():
    released = asyncio.Event()

    async def serve(group):
        if 1 in group:
            await released.wait()
        released.set()
        return group

    assert served(serve, [1, 2, 3], pace=Pace(most=2)) == ([[1, 2], [3]], [1, 2, 3])


def test_a_group_whose_commit_is_in_doubt_is_not_served_again():
    lost = Unavailable("database_unavailable", "The connection was cut.")

    async def serve(group):
        raise lost

    assert served(serve, [1, 2]) == ([[1, 2]], [lost, lost])


def test_those_behind_a_slow_answer_are_served_alone():
    async def serve(group):
        return each(group, lambda seconds: time.sleep(seconds) or seconds)

    assert served(serve, [0.11, 0.001, 0]) == ([[0.11, 0.001, 0], [0.001], [0]], [0.11, 0.001, 0])


def test_a_refusal_in_one_step_is_the_outcome_and_the_others_go_on():
    refusal = Unavailable("database_busy", "Send it again.")

    def halved(number):
        if number % 2:
            raise refusal
        return number // 2

    assert each(each([4, 3, 6, 8], halved), halved) == [1, refusal, refusal, 2]


def test_one_who_is_a_turn_of_the_loop_behind_joins_the_group():
    async def sizes(group):
        return [len(group)] * len(group)

    async def main():
        together = Together()

        async def ask(turns):
            for _ in range(turns):
                await asyncio.sleep(0)
            return await together.join("line", sizes, turns)

        return await asyncio.gather(*map(ask, (0, 2, 3, 20)))

    assert asyncio.run(main()) == [3, 3, 3, 1]
