"""The nodes, their servers, and every way in which a server comes to move."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from steadyfleet._arrays import Floats, Ints
from steadyfleet._placement.board import RESERVE, Board
from steadyfleet._placement.controls import Controls
from steadyfleet._placement.optimum import Optimum
from steadyfleet._placement.terms import Terms
from steadyfleet._records import Move, Reason
from steadyfleet._settings.rule import Rule
from steadyfleet._snapshot import Names, Stateful

_FEW_NODES = 500
"""Up to this many, it is quicker to work everything out than to start from the last result."""


class Pool(Stateful):
    """Holds the placement. Given the demand, it moves servers and writes the moves down."""

    STATE: ClassVar[Names] = ("name", "names", "x", "requests", "moves", "controls")

    def __init__(self, name: str, rule: Rule) -> None:
        self.name = name
        self.rule = rule
        self.names: list[str] = []
        self.index: dict[str, int] = {}
        self.x: Ints = np.zeros(0, np.int64)
        self.requests = 0
        self.moves: dict[str, int] = {}
        """How many so far, by reason."""
        self.controls = Controls()
        self.outbox: list[Move] = []
        self._terms: Terms | None = None
        self._board: Board | None = None
        self._best: Ints | None = None

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._reindex()

    def add(self, names: Iterable[str]) -> None:
        """Make sure that these nodes exist."""
        for name in names:
            if name not in self.index:
                self.index[name] = len(self.names)
                self.names.append(name)
        if new := len(self.names) - len(self.x):
            self.x = np.concatenate((self.x, np.zeros(new, np.int64)))
            self._terms = None  # those of the old nodes stay the same, and so does the board

    def needed(self) -> set[str]:
        """The nodes that settings or commands name, which are therefore never forgotten."""
        rule, controls = self.rule, self.controls
        stayers = (name for _, name, _ in controls.stays)
        return {*rule.nodes, *rule.placement, *controls.drained, *controls.pinned, *stayers}

    def keep(self, nodes: Ints) -> None:
        """Forget all other nodes."""
        self.names = [self.names[node] for node in nodes.tolist()]
        self.x = self.x[nodes]
        self._reindex()

    def spread(self, placement: Mapping[str, int]) -> Ints:
        """A placement of existing nodes as an array."""
        x = np.zeros_like(self.x)
        x[[self.index[name] for name in placement]] = list(placement.values())
        return x

    def limits_changed(self) -> None:
        self._terms = self._board = self._best = None

    def terms(self, noise: float) -> Terms:
        if self._terms is None:
            self._terms = Terms(self.rule, self.index, *self.controls.limits(self.rule, self.index))
        if self._terms.noise != noise:
            self._terms, self._board, self._best = self._terms.with_noise(noise), None, None
        return self._terms

    def board(self, y: Floats, noise: float) -> Board:
        """The placement under this demand. Nodes past the end of y are not yet known."""
        terms, last = self.terms(noise).first(len(y)), self._board
        if last and _FEW_NODES < len(last.y) <= len(y):
            self._board = last.under(terms, y)
        else:
            self._board = Board(terms, self.names, self.x[: len(y)], y)
        return self._board

    def keep_bound(self, board: Board, time: int | None, spend: bool = False) -> Optimum | None:
        """The paper's rule: while S ≥ α·S* + β, make the move that lowers S most.

        With `spend`, the reserve first goes wherever it lowers S. Returns the optimum, if it still
        stands afterwards.
        """
        if self.controls.paused:
            return None
        optimum = Optimum(board, self._best)
        self._best = optimum.board.x if optimum.unique and len(board.x) > _FEW_NODES else None
        first = len(self.outbox)
        while spend and board.reserve > 0 and (move := board.best_move()):
            self._move(board, optimum, *move, "reserve", time)
        # Where β = 0 and S* = 0 nothing satisfies (2), so also stop when no move lowers S.
        while optimum.is_beyond(board, self.rule) and (move := board.best_move()):
            self._move(board, optimum, *move, "bound", time)
        return None if self._protect(self.outbox[first:]) else optimum

    def meet_limits(self, board: Board, time: int | None, reason: Reason) -> None:
        """Move as few servers as will put every node, and the pool, within its limits."""
        if board.reserve >= 0 and board.within_limits():
            return
        optimum = Optimum(board)
        first = len(self.outbox)
        over = self._each_server(board.x - board.terms.high)
        under = self._each_server(board.terms.low - board.x)
        while over or under or board.reserve < 0:
            if over:
                source: int | None = over.pop()
            else:
                source = RESERVE if board.reserve > 0 else board.giver()
            assert source is not None, "the minimums were checked against the pool"
            if under:
                target: int | None = under.pop()
            else:
                target = board.taker() if board.reserve >= 0 else None
                target = target if target is not None and board.pays(RESERVE, target) else None
            self._move(board, optimum, source, RESERVE if target is None else target, reason, time)
        self._protect(self.outbox[first:])

    def reach(self, board: Board, goal: Ints, time: int | None) -> None:
        """Move as few servers as will give this placement."""
        optimum = Optimum(board)
        over, under = self._each_server(board.x - goal), self._each_server(goal - board.x)
        while over or under:
            source, target = (over.pop() if over else RESERVE), (under.pop() if under else RESERVE)
            self._move(board, optimum, source, target, "command", time)

    def release(self, time: int) -> None:
        """Let go of the servers whose stay is over."""
        if (stays := self.controls.stays) and stays[0][0] <= time:
            self.controls.stays = [stay for stay in stays if stay[0] > time]
            self.limits_changed()

    def _protect(self, moves: list[Move]) -> bool:
        """Keep each server that has just arrived where it is, and tell whether there was one."""
        if not self.rule.min_stay_ms:
            return False
        stays = {
            move.target: [move.time + self.rule.min_stay_ms, move.target, move.target_servers]
            for move in moves
            if move.target is not None and move.time is not None
        }
        if stays:
            self.controls.stays = sorted([*self.controls.stays, *stays.values()])
            self.limits_changed()
        return bool(stays)

    def _each_server(self, counts: Ints) -> list[int]:
        """Each node as often as its count says, as a stack that gives them in order of name."""
        nodes = sorted((counts > 0).nonzero()[0].tolist(), key=self.names.__getitem__, reverse=True)
        return [node for node in nodes for _ in range(counts[node])]

    def _move(
        self,
        board: Board,
        optimum: Optimum,
        source: int,
        target: int,
        reason: Reason,
        time: int | None,
    ) -> None:
        before = board.total
        board.move(source, target)
        ends: list[tuple[str | None, int]] = []
        for node in (source, target):
            if node == RESERVE:
                ends.append((None, max(board.reserve, 0)))
            else:
                self.x[node] = board.x[node]
                ends.append((self.names[node], int(board.x[node])))
        self.moves[reason] = self.moves.get(reason, 0) + 1
        self.outbox.append(
            Move(
                fleet=self.name,
                seq=sum(self.moves.values()),
                time=time,
                requests=self.requests,
                reason=reason,
                source=ends[0][0],
                target=ends[1][0],
                source_servers=ends[0][1],
                target_servers=ends[1][1],
                service_cost=before,
                optimal_cost=optimum.cost,
                threshold=self.rule.threshold(optimum.cost),
            )
        )

    def _reindex(self) -> None:
        self.index = {name: node for node, name in enumerate(self.names)}
        self.limits_changed()
