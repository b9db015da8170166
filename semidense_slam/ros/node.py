"""What all nodes share: parameters, timers, worker threads, messages to the user and diagnostics."""

import time
import traceback
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
from rclpy.node import Node

from semidense_slam.errors import SlamError
from semidense_slam.parameters import Parameter, ParameterGroup, unknown_name
from semidense_slam.ros.settings import all_parameters, values_for
from semidense_slam.ros.worker import Worker

_Group = TypeVar("_Group", bound=ParameterGroup)

PATIENCE_S = 3.0  # how long an input may be silent before the user is told
WATCH_PERIOD_S = 0.2  # of all that looks after links, so that it shares one timer
_LOSS_SHOWN_S = 5.0
_ROS_PARAMETERS = ("use_sim_time", "start_type_description_service", "qos_overrides.")


class SlamNode(Node):
    """A subclass takes `**options` and passes them on; `process.main` runs it."""

    def __init__(self, name: str, timer_host: "SlamNode | None" = None, **options: Any) -> None:
        super().__init__(name, **options)
        self._timer_host = timer_host  # another node of the same executor
        self.exit_status: int | None = None  # setting it ends the process
        self.is_open = True  # False once the process is ending
        self.links: list[Any] = []  # inputs and outputs, each with `.connected` and `.status()`
        self._workers: list[Worker] = []
        self._problems: dict[str, tuple[bytes, str]] = {}
        self._passing: dict[str, float] = {}  # when these problems expire
        self._said: set[str] = set()
        self._periodic: dict[float, list[Callable[[], None]]] = {}
        self._seconds = 0  # of spinning
        # Timers on the ROS clock would stand still with `use_sim_time` and no /clock.
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._given = {name: entry.value for name, entry in self._parameter_overrides.items()}
        known = list(all_parameters())
        for given in self._given:
            if given not in known and not given.startswith(_ROS_PARAMETERS):
                raise unknown_name(given, [*known, "use_sim_time"])
        self.every(1.0, self._publish_diagnostics)

    @staticmethod
    def prepare() -> None:
        """Slow start-up work, such as compiling kernels. It runs before the process joins the ROS graph."""

    def status(self) -> dict[str, Any]:
        """The node's own values on /diagnostics."""
        return {}

    def close(self) -> None:
        """Stop the threads and save what must be saved, within two seconds."""
        self.is_open = False
        for worker in self._workers:
            worker.close()

    def destroy_node(self) -> None:
        self.is_open = False
        super().destroy_node()

    def declare(
        self, group: _Group, live: Collection[str] = (), on_change: Callable[[_Group], None] | None = None
    ) -> _Group:
        """Declare a group of `settings.GROUPS`, and return it with the user's values.

        Only the `live` names can be set later. `on_change` then gets the new group, and may refuse it with a
        SlamError.
        """
        group = current = group.updated(values_for(group, self._given))
        entries = [(entry.name, entry.value, _descriptor(entry, live)) for entry in group.parameters()]
        self.declare_parameters("", entries, ignore_override=True)

        def on_set(parameters: list[Any]) -> SetParametersResult:
            nonlocal current
            values = {entry.name: entry.value for entry in parameters if entry.name in live}
            try:
                changed = current.updated(values)
                if values and on_change:
                    on_change(changed)
            except SlamError as error:
                return SetParametersResult(successful=False, reason=str(error))
            current = changed
            return SetParametersResult(successful=True)

        if live:
            self.add_on_set_parameters_callback(on_set)
        return group

    # By default rclpy adds a QoS event to each of these, and its executor walks through all on every wake-up.
    def create_publisher(self, *arguments: Any, **options: Any) -> Any:
        options.setdefault("event_callbacks", PublisherEventCallbacks(use_default_callbacks=False))
        return super().create_publisher(*arguments, **options)

    def create_subscription(self, *arguments: Any, **options: Any) -> Any:
        options.setdefault("event_callbacks", SubscriptionEventCallbacks(use_default_callbacks=False))
        return super().create_subscription(*arguments, **options)

    def every(self, period_s: float, callback: Callable[[], None]) -> None:
        """Callbacks of one period share a timer, since each wake-up of rclpy's executor is costly."""

        def call_all() -> None:
            for own in self._periodic[period_s][:]:
                own()

        if self._timer_host:
            self._timer_host.every(period_s, callback)
            return
        self._periodic.setdefault(period_s, []).append(callback)
        if len(self._periodic[period_s]) == 1:
            self.create_timer(period_s, call_all, clock=self._steady_clock)

    def start_worker(
        self, name: str, function: Callable[..., None], depth: int, background: bool = False
    ) -> Worker:
        """A SlamError from `function` is reported under `name` until a call succeeds; a bug ends the node."""

        def guarded(*item: Any) -> None:
            try:
                function(*item)
                self.report(name, None)
            except SlamError as error:
                self.report(name, str(error), error=True)
            except Exception:
                if self.context.ok():
                    self.get_logger().fatal(traceback.format_exc())
                    self.exit_status = 1

        self._workers.append(Worker(name, guarded, depth, background))
        return self._workers[-1]

    def report(self, key: str, problem: str | None, error: bool = False, log_changes: bool = True) -> None:
        """Show a problem on /diagnostics until it is reported as None, and log it when it is new."""
        if problem is None:
            self._problems.pop(key, None)
            return
        entry = (DiagnosticStatus.ERROR if error else DiagnosticStatus.WARN, problem)
        known, self._problems[key] = self._problems.get(key), entry
        if known is None or (log_changes and known != entry):
            if error:  # rclpy ties a severity to each line that logs
                self.get_logger().error(problem)
            else:
                self.get_logger().warning(problem)

    def report_loss(self, key: str, problem: str) -> None:
        """For what may happen many times a second: it shows, and is not logged again, for a while."""
        if key in self._passing:
            self._problems[key] = DiagnosticStatus.WARN, problem
        else:
            self.report(key, problem)
            self._passing[key] = time.monotonic() + _LOSS_SHOWN_S

    def has_problem(self, key: str) -> bool:
        return key in self._problems

    def say_once(self, message: str, warning: bool = True) -> None:
        if message not in self._said:
            self._said.add(message)
            if warning:
                self.get_logger().warning(message)
            else:
                self.get_logger().info(message)

    def _publish_diagnostics(self) -> None:
        for key, expiry in self._passing.copy().items():
            if time.monotonic() > expiry:
                self.report(key, None)
                del self._passing[key]
        self._seconds += 1
        now = self.get_clock().now()
        no_clock = now.nanoseconds == 0 and self._seconds > PATIENCE_S
        self.report(
            "clock",
            "use_sim_time is true, but nothing has arrived on /clock. Play the bag with --clock, or set "
            "use_sim_time:=false."
            if no_clock
            else None,
        )
        values = {"connected": all(link.connected for link in self.links)}
        for source in (*self.links, self):
            values |= source.status()
        problems = sorted(self._problems.copy().values(), reverse=True)
        status = DiagnosticStatus(
            level=problems[0][0] if problems else DiagnosticStatus.OK,
            name=self.get_fully_qualified_name(),
            message=" ".join(text for _, text in problems) or "OK",
            hardware_id="semidense_slam",
            values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = now.to_msg()
        self._diagnostics.publish(message)


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _descriptor(entry: Parameter, live: Collection[str]) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(description=entry.description, read_only=entry.name not in live)
    if entry.choices:
        descriptor.additional_constraints = f"One of: {', '.join(entry.choices)}"
    if entry.low is not None and entry.high is not None:
        if isinstance(entry.value, int):
            descriptor.integer_range = [IntegerRange(from_value=int(entry.low), to_value=int(entry.high))]
        else:
            limits = FloatingPointRange(from_value=float(entry.low), to_value=float(entry.high))
            descriptor.floating_point_range = [limits]
    return descriptor
