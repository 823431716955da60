"""The dsva page of Dask's dashboard: the objective at each iteration, as it comes."""

import getpass
import socket
from contextlib import ExitStack, suppress
from typing import Any
from urllib.parse import urlsplit

from distributed import SchedulerPlugin

from dsva.progress import Position, Progress

_PAGE = "dsva"
"""The name of the page, and of the scheduler's log of events that feeds it."""
_REFRESH_MS = 500
"""The time between updates of the page."""


def open_page(stack: ExitStack, client: Any, kind: str, progress: Progress) -> None:
    """Add the page to the scheduler, send it the run's progress until the `stack` closes, and tell
    the user its address."""
    try:
        client.register_plugin(_Page(), name=_PAGE)
        link = urlsplit(client.dashboard_link)
    except Exception as error:  # a running cluster may have no dashboard, or refuse to run code
        progress.note(f"This scheduler cannot show a dsva page: {error}")
        return

    def publish(at: Position) -> None:
        if not at.done or at.objective is not None:
            with suppress(OSError):
                client.log_event(_PAGE, [at.step, at.done, at.objective])

    client.log_event(_PAGE, None)
    publish(progress.position)
    progress.watchers.append(publish)
    stack.callback(progress.watchers.remove, publish)
    progress.note(f"Dashboard: {link.geturl().removesuffix('status')}{_PAGE}")
    if kind not in ("local", "existing"):
        progress.note(
            f"To reach it from your desk: ssh -N -L {link.port}:127.0.0.1:{link.port} "
            f"-J {getpass.getuser()}@LOGIN_NODE {getpass.getuser()}@{socket.gethostname()}"
        )


class _Page(SchedulerPlugin):
    """Adds the page to the scheduler's dashboard, once."""

    idempotent = True

    async def start(self, scheduler: Any) -> None:
        _install(scheduler)


def _install(scheduler: Any) -> None:
    from distributed.dashboard.core import BokehApplication
    from distributed.dashboard.scheduler import template_variables
    from tornado.ioloop import IOLoop

    variables = template_variables(scheduler)
    variables["pages"].append(_PAGE)
    page = BokehApplication({f"/{_PAGE}": _draw}, scheduler, template_variables=variables)
    scheduler.http_application.add_application(page)
    page.initialize(IOLoop.current())
    page.start()


def _draw(scheduler: Any, variables: dict[str, Any], document: Any) -> None:
    from bokeh.models import ColumnDataSource
    from bokeh.palettes import Category10_10
    from bokeh.plotting import figure
    from distributed.dashboard.components.scheduler import BOKEH_THEME, env

    columns = "iteration", "gain", "objective", "step", "colour"
    points = ColumnDataSource({name: [] for name in columns}, name="convergence")
    plot: Any = figure(
        title="Starting",
        name="plot",
        x_axis_label="Iteration",
        y_axis_label="Objective above its stage's lowest, plus one",
        y_axis_type="log",
        sizing_mode="stretch_both",
        tooltips=[("Stage", "@step"), ("Objective", "@objective{0.0}")],
    )
    plot.scatter("iteration", "gain", source=points, color="colour", size=8, legend_field="step")

    def update() -> None:
        stages: list[tuple[str, list[float]]] = []
        for _, event in scheduler.get_events(_PAGE):
            if event is None:  # another run starts
                stages = []
                continue
            step, done, objective = event
            if not done or not stages:
                stages.append((step, []))
            stages[-1][1].extend([] if objective is None else [objective])
            plot_title = step + (f": iteration {done}, objective {objective:.7g}" if done else "")
        descents = [stage for stage in stages if stage[1]]
        rows = [
            (1 + value - min(values), value, f"{1 + k}. {step}", Category10_10[k % 10])
            for k, (step, values) in enumerate(descents)
            for value in values
        ]
        if len(rows) != len(points.data["gain"]):
            numbered = [(1 + index, *row) for index, row in enumerate(rows)]
            points.data = {name: [row[k] for row in numbered] for k, name in enumerate(columns)}
        if stages:
            plot.title.text = plot_title

    update()
    document.add_periodic_callback(update, _REFRESH_MS)
    document.add_root(plot)
    document.title, document.theme = "dsva: convergence", BOKEH_THEME
    document.template = env.get_template("simple.html")
    document.template_variables.update(variables)
