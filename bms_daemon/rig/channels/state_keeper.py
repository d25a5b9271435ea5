"""Saves a channel's state in the journal, and restores it at a start."""

from collections.abc import Callable

from bms_daemon.core.records import Report
from bms_daemon.journal.database import SavedState
from bms_daemon.journal.journal import Journal
from bms_daemon.rig.channels.saved_state import ChannelState, ControlState, LabelState, parse_state
from bms_daemon.rig.sampling.moved import Moved
from bms_daemon.rig.sampling.tracker import Tracker
from bms_drivers import InputError


class StateKeeper:
    def __init__(
        self,
        channel: str,
        journal: Journal,
        tracker: Tracker,
        control: Callable[[], ControlState],
        labels: Callable[[], LabelState],
        report: Report,
    ) -> None:
        self._channel = channel
        self._journal = journal
        self._tracker = tracker
        self._control = control
        self._labels = labels
        self._report = report

    def save(self, urgent: bool = False) -> None:
        self._journal.keep_state(self._channel, self.text, urgent)

    def restore(self, saved: SavedState) -> ChannelState:
        """Resume the filter. Returns the state as of the last record, or a blank one if it could not be read."""
        try:
            state = parse_state(saved.text)
        except InputError:
            raise
        except ValueError:
            self.set_aside("it is damaged", saved.text)
            return ChannelState()
        try:
            if not self._tracker.resume(state, saved.later_records):
                self._retire(saved.text)
                self._report(
                    "state_carried_over",
                    "The cell file or the filter has changed. The SOC carries on, with all else that still holds.",
                )
        except ValueError as error:
            self.set_aside(str(error), saved.text)
        if state.time and saved.later_records:
            step, last = state.control.procedure, saved.later_records[-1]
            moved = Moved(last.step_ah or 0.0, last.step_wh or 0.0)
            if step is None:
                state.labels.moved = moved
            elif last.step_index == step.index:
                step.elapsed_s += last.time_s - state.time.time_s
                step.moved = moved
        return state

    def set_aside(self, reason: str, text: str | None = None) -> None:
        """Keep a state that the filter cannot carry on from; by default, the present one."""
        self._retire(text or self.text())
        self._report(
            "state_set_aside",
            f"The saved filter state is not used: {reason.rstrip('.')}. It is kept in the journal's retired_states.",
        )

    def _retire(self, text: str) -> None:
        self._journal.retire_state(self._channel, text)
        self.save(urgent=True)

    def text(self) -> str:
        tracker = self._tracker
        state = ChannelState(
            time=tracker.timebase.anchor(),
            filter=tracker.filter_state(),
            control=self._control(),
            labels=self._labels(),
        )
        return state.model_dump_json()
