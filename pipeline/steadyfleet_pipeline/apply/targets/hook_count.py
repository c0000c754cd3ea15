"""What one node of a hook may be running, from our calls and its answers. Time is passed in.

An answer can be wrong, late or incomplete, and a call that failed can still act. So servers count
as taken at the first sign, and as free only when that is certain.
"""

import math
from dataclasses import dataclass

from steadyfleet_pipeline.apply.handover import NodeNote
from steadyfleet_pipeline.apply.targets.hook_report import NodeCount
from steadyfleet_pipeline.apply.workloads import ScaleStep, Workload


@dataclass(slots=True)
class _OpenCall:
    """A call whose outcome is not known. It may act at any time before `until`."""

    servers: int
    until: float
    traceable: bool
    """Only this call can lead to its count, so answers that give the count show its end."""


class HookCount:
    def __init__(self, name: str, note: NodeNote, now: float, confirm: float) -> None:
        """Answers may be late or wrong for less than `confirm` seconds."""
        self.name, self._confirm = name, confirm
        self.requested, self.occupied, self._ready = note.requested, note.occupied, note.requested
        self.resend_at = now + confirm if note.moving else None
        """Set until answers show `requested`. From this time on, the call must be made again."""
        self._kept_until = now + confirm if note.moving else now
        """Until then, a low answer may be from before the count was raised."""
        call = _OpenCall(note.call, now + note.call_seconds, note.traceable)
        self._call = call if note.call_seconds else None
        self._is_calling = False
        self._answer: int | None = note.requested
        self._answer_since, self._is_first_answer = now, True

    def see(self, count: NodeCount | None, now: float, after_gap: bool) -> None:
        """Take an answer, which is None if it leaves the node out."""
        answer = count.servers if count else None
        repeats = answer == self._answer and not (self._is_first_answer or (after_gap and count))
        if not repeats:
            self._answer, self._answer_since, self._is_first_answer = answer, now, False
        if count is None:
            return
        self._ready = count.servers if count.ready is None else count.ready
        self.occupied = max(self.occupied, count.servers)
        if not repeats or self._is_calling:
            return
        if now >= self._kept_until and count.servers >= self.requested:
            self.occupied = count.servers
        if count.servers == self.requested == self.occupied:
            self.resend_at = None
        if self.answered_for(now) >= self._confirm:
            if self._shows_call:
                self._call = None
            # Another program has set the count, or a server has died. An open call may undo that.
            if self.resend_at is None and self._call:
                self.resend_at = None if count.servers == self.requested else now
            elif self.resend_at is None:
                self.requested = self.occupied = count.servers

    def answered_for(self, now: float) -> float:
        """For how many seconds all answers have been the same."""
        return now - self._answer_since

    @property
    def is_left_out(self) -> bool:
        return self._answer is None

    @property
    def is_confirming(self) -> bool:
        """Whether it waits for further answers that agree with the last."""
        return self._is_disputed or (self.resend_at is not None and self._answer == self.requested)

    @property
    def _is_disputed(self) -> bool:
        """Whether the answers give a count that no call of ours is known to have set."""
        is_at_rest = self.resend_at is None and not self._is_calling
        return self._shows_call or (is_at_rest and self._answer not in (None, self.requested))

    @property
    def _shows_call(self) -> bool:
        return bool(self._call and self._call.traceable and self._call.servers == self._answer)

    def call_started(self) -> None:
        self._is_calling = True
        if self._call:
            self._call.traceable = False

    def call_ended(self) -> None:
        self._is_calling, self._is_first_answer = False, True

    def call_succeeded(self, step: ScaleStep, now: float, resend_at: float | None) -> None:
        """With no `resend_at`, no answer will come, and the call is taken to be carried out."""
        self.requested, self.resend_at = step.servers, resend_at
        if resend_at is None:
            self.occupied = self._ready = self._answer = step.servers
        elif step.change > 0:
            self.occupied = max(self.occupied, step.workload.occupied + step.change)
            self._kept_until = now + self._confirm

    def call_failed(self, step: ScaleStep, now: float, seconds: float) -> None:
        """The call may have acted, or may do so within `seconds`.

        So it counts as made, and is repeated. Any lower count could stop what it has started.
        """
        self._call = self._with_call(step, now + seconds)
        self.call_succeeded(step, now, resend_at=now)

    def _with_call(self, step: ScaleStep, until: float) -> _OpenCall:
        if earlier := self._call:
            return _OpenCall(max(earlier.servers, step.servers), max(earlier.until, until), False)
        was_at_rest = step.workload.occupied == step.workload.requested
        return _OpenCall(step.servers, until, was_at_rest and bool(step.change))

    def workload(self, node: str, now: float) -> Workload:
        if self._call and now >= self._call.until:
            # It may have acted at the last moment, which answers do not show yet.
            self._kept_until = now + self._confirm
            self.resend_at = self.resend_at if self._call.servers == self.requested else now
            self._call = None
        return Workload(
            node,
            self.name,
            self.requested,
            self.occupied,
            ready=min(self._ready, self.requested),
            unconfirmed=self.resend_at is not None and now >= self.resend_at,
            disputed=self.is_left_out or self._is_disputed,
            # To stop these would free nothing, since the call could start them again.
            least=min(self._call.servers, self.requested) if self._call else 0,
        )

    def note(self, step: ScaleStep | None, now: float, seconds: float) -> NodeNote:
        """`step` is a call that is being made, and that may act for `seconds` if we are killed."""
        requested, occupied, call = self.requested, self.occupied, self._call
        if step:
            requested, call = step.servers, self._with_call(step, now + seconds)
            occupied = max(occupied, step.workload.occupied + step.change)
        if call is None:
            moving = self.resend_at is not None or now < self._kept_until
            return NodeNote(requested, occupied, moving)
        left = max(1, math.ceil(call.until - now))
        return NodeNote(requested, occupied, True, call.servers, left, call.traceable)
