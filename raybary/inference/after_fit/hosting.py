"""Getting each owner its blocks of rows, and going through them in rounds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from raybary.inference.models.data import PartData, Share
from raybary.inference.models.draws import Draws
from raybary.owners.calls import bind
from raybary.owners.parcels import Parcel, distribute
from raybary.owners.pool import Held, Owners

Block = TypeVar("Block")
R = TypeVar("R")


class Place(NamedTuple):
    """A block's. It does not depend on how many parts one table is shared among."""

    source: int
    number: int
    label: str


class Stock(NamedTuple):
    """All that the driver learns of an owner's rows."""

    blocks: int
    fingerprint: str


@dataclass(eq=False)
class Shelf(Generic[Block]):
    """In an owner."""

    blocks: Sequence[tuple[Place, Block]]
    fingerprint: str
    draws: Draws | None = None

    def stock(self) -> Stock:
        return Stock(len(self.blocks), self.fingerprint)

    def take(self, draws: Draws) -> None:
        self.draws = draws

    def reduce(self, index: int, function: Callable[[Place, Block, Draws], R]) -> tuple[Place, R]:
        assert self.draws is not None
        place, block = self.blocks[index]
        return place, function(place, block, self.draws)


@dataclass(frozen=True, eq=False)
class Blocks(Generic[Block]):
    """In the driver."""

    shelves: Held[Shelf[Block]]
    stocks: Sequence[Stock]

    @classmethod
    def hosted(
        cls, owners: Owners, shares: Sequence[Share], make: Callable[[PartData], Sequence[Block]], draws: Draws
    ) -> "Blocks[Block]":
        if (whole := shares[0]).cut:
            parcels = distribute(owners, partial(_dealt, make, whole, len(shares)), remote=whole.remote)[1]
            shelves = owners.hold([partial(Parcel.open, parcel) for parcel in parcels])
        else:
            shelves = owners.hold([partial(_shelf, make, share, source) for source, share in enumerate(shares)])
        shelves.amend(partial(Shelf[Block].take, draws=draws))
        return cls(shelves, shelves.all(Shelf.stock))

    def reduced(self, function: Callable[[Place, Block, Draws], R], update: Callable[[str], None]) -> list[R]:
        """In the rows' order."""
        return [answer for _, answer in sorted(self._rounds(function, update), key=lambda pair: pair[0])]

    def _rounds(
        self, function: Callable[[Place, Block, Draws], R], update: Callable[[str], None]
    ) -> Iterator[tuple[Place, R]]:
        """One block of each owner at a time, so that little is lost with an owner."""
        for index in range(rounds := max(stock.blocks for stock in self.stocks)):
            update(f"Going through the rows: {index / rounds:.0%}")
            yield from self.shelves.each(
                [bind(Shelf.reduce, index, function) if index < stock.blocks else None for stock in self.stocks]
            )


def _shelf(make: Callable[[PartData], Sequence[Block]], share: Share, source: int) -> Shelf[Block]:
    blocks = make(data := share.read())
    return Shelf([(Place(source, number, data.label), one) for number, one in enumerate(blocks)], data.fingerprint())


def _dealt(make: Callable[[PartData], Sequence[Block]], whole: Share, count: int) -> tuple[None, list[Shelf[Block]]]:
    assert whole.cut is not None
    shelf = _shelf(make, whole._replace(label=whole.cut[0]), 0)
    numbers = np.array_split(np.arange(len(shelf.blocks)), count)
    return None, [Shelf([shelf.blocks[number] for number in some], shelf.fingerprint) for some in numbers]
