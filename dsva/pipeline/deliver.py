"""Which outputs the settings ask for, and writing those that are not up to date."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dsva.checkpoints import code
from dsva.cluster.executor import Executor
from dsva.config.settings import IN_DEPTH, Settings
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.pipeline import export_image, images, results
from dsva.pipeline.analyse import Analysis
from dsva.pipeline.folder import (
    DEPTH,
    IMAGE,
    MOVEOUT,
    NODES,
    PERFORMANCE,
    PICKS,
    REPORT,
    SEMBLANCE,
    STACK,
    SUMMARY,
    VELOCITY,
)
from dsva.pipeline.ledger import Ledger
from dsva.pipeline.products import PRESTACK, Product, Recipe, write_products
from dsva.pipeline.semblance import write_semblance
from dsva.progress import Progress


def fields_name(settings: Settings) -> str:
    return MOVEOUT if settings.surface.residual else VELOCITY


def output_names(settings: Settings) -> list[str]:
    optional = {PERFORMANCE: settings.cluster.performance_report, SEMBLANCE: settings.surface.store}
    optional |= {name: method in settings.methods for method, name in PICKS.items()}
    optional[PICKS["crp"]] &= settings.crp.range > 0
    optional |= dict.fromkeys((DEPTH, IMAGE), settings.in_depth)
    optional[NODES] = not settings.surface.residual
    extra = *filter(optional.get, optional), *_products(settings)
    return [fields_name(settings), STACK, REPORT, SUMMARY, *extra]


def _products(settings: Settings) -> dict[str, Product]:
    """By the name of the file."""
    usual = ["gathers"] * bool(settings.input.moveout_applied)
    return {
        "flat-" * (what in PRESTACK) + f"{what}.sgy": Product(what, settings.avo.angles)
        for what in (usual if settings.products is None else settings.products)
    } | {
        "angles-{:g}-{:g}.sgy".format(*angles): Product("angle-stack", angles)
        for angles in settings.avo.stacks
    }


def write_outputs(
    executor: Executor,
    ledger: Ledger,
    cube: Cube,
    gathers: tuple[str, str],
    analysis: Analysis,
    settings: Settings,
    out: Path,
    progress: Progress,
) -> None:
    """`gathers` is their stamp, and their place as seen from `out`."""

    def make(step: str, name: str, inputs: Any, write: Callable[[Path], None]) -> None:
        everything = code(), gathers, common, inputs
        ledger.make(step, [out / name], everything, lambda: write(out / name))

    fields, scan, conditioned = analysis.fields, analysis.scan, settings.stack.conditioned
    depth = settings.surface.residual == "depth"
    recorded = {"gathers": gathers[1]} | analysis.attributes
    if settings.methods[-1] in IN_DEPTH:
        recorded["depth"] = DEPTH
    common = analysis.conditioning, depth, recorded, fields.applied
    make(
        "velocity",
        fields_name(settings),
        (fields, list(analysis.maps.items())),
        lambda path: results.write_fields(
            executor, path, cube, recorded, analysis, depth, progress
        ),
    )
    if nodes := analysis.nodes:
        make("nodes", NODES, list(nodes.items()), partial(results.write_nodes, nodes=nodes))
    make(
        "stack",
        STACK,
        (fields, conditioned),
        lambda path: results.write_stack(executor, path, cube, analysis, conditioned, progress),
    )
    for method, picks in analysis.picks.items():
        write = partial(results.write_table, columns=picks)
        make(f"{method} picks", PICKS[method], list(picks.items()), write)
    if imaged := analysis.imaged:
        make(
            "image",
            DEPTH,
            (imaged.inputs, imaged.depth.start),
            lambda path: images.write_depth(path, cube, imaged, progress),
        )
        stored = partial(store.open_store, out / DEPTH, "depth")
        make(
            "image export",
            IMAGE,
            imaged.inputs,
            lambda path: export_image.write_image(path, stored()),
        )
    if scan:
        given = analysis.source, analysis.conditioning, scan, depth, progress
        make("semblance", SEMBLANCE, scan, lambda path: write_semblance(executor, path, *given))
    if wanted := {out / name: product for name, product in _products(settings).items()}:
        recipe = Recipe(settings.conditioning.stretch, settings.avo.rays == "straight")
        found = out / fields_name(settings)
        ledger.make(
            "products",
            list(wanted),
            (code(), gathers, common, fields, list(wanted.values()), recipe),
            lambda: write_products(
                executor, cube, store.open_store(found, found.stem), wanted, recipe, progress
            ),
        )
