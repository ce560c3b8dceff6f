"""What every set of pages rests on: its options, and threads for its slow work."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Request

from larzeh.web.host.options import Options

Result = TypeVar("Result")


class Served:
    def __init__(self, options: Options) -> None:
        self.options = options
        # One thread for the public and one for operators, so that a crowd cannot starve the feed or them.
        self._public_work, self._operator_work = ThreadPoolExecutor(1), ThreadPoolExecutor(1)

    async def work(self, job: Callable[..., Result], *arguments: Any, public: bool = True) -> Result:
        """Run something slow away from the event loop."""
        executor = self._public_work if public else self._operator_work
        return await asyncio.get_running_loop().run_in_executor(executor, job, *arguments)


async def served_of(request: Request) -> Any:
    return request.app.state.served


TheServed = Annotated[Served, Depends(served_of)]
