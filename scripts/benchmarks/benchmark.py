"""Time octmesh beside its peers on any STL file, and print the tables of docs/performance.md.

GROUPS are by default all. Each measurement is repeated back to back, and the table gives the best run and, in brackets,
the first: on a virtual machine, memory that has lain idle is much slower to touch.
"""

import compileall
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
from adapting_jobs import adapting
from benching import GHOST_REPEATS, HEADING, SINGLE, Bench, Row, against, job, same_mesh
from building_jobs import billion, growth, openfoam, start, tree, viewing
from feature_jobs import features
from fitting_jobs import fitted
from moving_jobs import moving
from p4est_peer import DEEPEST_LEVEL, MissingPeerError
from reading_jobs import reading, scaling
from unstructured_jobs import curves, unstructured
from wall_jobs import cut_cells, skin, walls

import octmesh
from octmesh import OctmeshError, coarse
from octmesh.base.wording import size_text
from octmesh.trees import Cells, Request

FRACTAL_LEVEL = 8


def containers(bench: Bench) -> Iterator[Row]:
    yield HEADING
    request = bench.request(bench.level, "face")
    peer = bench.repeated(lambda: bench.p4est.build(request), 1)
    yield f"p4est, refine and balance, level {bench.level}", peer.time_text(), peer.memory_text
    for backend in ("hash", "sorted"):
        yield against(peer, f"`{backend}` tree", bench.octmesh("--backend", backend, "--no-xdmf", repeats=1))


def forest(bench: Bench) -> Iterator[Row]:
    yield HEADING
    deep, shallow = bench.level + 2, max(bench.level - 4, 1)
    one, two = (bench.octmesh(*SINGLE, level=deep, ranks=ranks) for ranks in (1, 2))
    yield f"Tree on one rank, level {deep}, {one.cells:,} cells", one.time_text(), one.memory_text
    yield (
        *against(one, "The same on two ranks", two)[:2],
        f"{size_text(two.peak)} each, {two.peak / one.peak:.2f} of one",
    )

    request = bench.request(shallow, "corner")
    peer = bench.repeated(lambda: bench.p4est.build(request, nodes=1))
    ours = bench.octmesh(*SINGLE, "--fields", "nodes", level=shallow)
    if ours.reports[0]["independent_nodes"] != peer.reports[0]["independent_nodes"]:
        raise click.ClickException("octmesh and p4est count different nodes")
    yield f"p4est's lnodes, level {shallow}, {peer.cells:,} cells", peer.time_text("nodes"), peer.memory_text
    yield against(peer, "Node numbers, one thread", ours, "nodes", "nodes")
    yield against(peer, "All threads", bench.octmesh("--no-xdmf", "--fields", "nodes", level=shallow), "nodes", "nodes")

    request = Request(coarse.rotated_cubes(), Cells.empty(), FRACTAL_LEVEL - 4, "corner")
    peer = bench.repeated(lambda: bench.p4est.build(request, fractal=FRACTAL_LEVEL))
    ours = same_mesh(bench.repeated(lambda: job(1, "fractal", FRACTAL_LEVEL)), peer)
    yield f"p4est, fractal on the rotated cubes, {peer.cells:,} cells", peer.time_text(), peer.memory_text
    yield against(peer, "`new`, `refined` by callback, `partitioned`, `balanced`", ours)


def traffic(bench: Bench) -> Iterator[Row]:
    """For the busiest rank: messages and their bytes; the bytes of collectives' results."""
    counts = {ranks: job(ranks, "traffic", bench.folder) for ranks in (2, 4, 8, 16, 32)}
    yield "Ranks", *map(str, counts)
    for step in counts[2]:
        entries = (of_ranks[step] for of_ranks in counts.values())
        yield step, *(f"{sent}, {size_text(size)}; {size_text(shared)}" for sent, size, _, shared in entries)


def immersed(bench: Bench) -> Iterator[Row]:
    level = max(bench.level - 7, 1)
    report = job(1, "peers", bench.surface, level, script="immersed_jobs.py")
    yield f"Level {level}, `--tag surface`, {report['cells']:,} cells", "octmesh", "Peer", "Ratio"
    for title, ours, theirs in (
        (f"A usable `TreeMesh`, against discretize's own ({report['their_cells']:,} cells)", "tree_mesh", "discretize"),
        (f"Kinds, against libigl's fast winding number ({report['other_kinds']:,} differ)", "kinds", "winding"),
        (
            f"Distances, against libigl's (within {report['distance_error']:.0e} of the domain)",
            "distances",
            "igl_distances",
        ),
    ):
        ours_took, theirs_took = report["seconds"][ours], report["seconds"][theirs]
        yield title, f"{ours_took:.3g} s", f"{theirs_took:.3g} s", f"{theirs_took / ours_took:.3g}"


def voxels(bench: Bench) -> Iterator[Row]:
    yield "Level", "Cells", "Geometry encoding", "Making the voxel index", "Searching it", "Ratio"
    for level in range(max(bench.level - 8, 1), bench.level - 3, 2):
        report = job(1, "voxels", bench.surface, level, script="immersed_jobs.py")
        if report["cells"] != report["cells_by_voxels"]:
            raise click.ClickException("the voxel index and geometry encoding made different meshes")
        times = [report["seconds"][stage] for stage in ("tree", "index", "search")]
        yield (
            str(level),
            f"{report['cells']:,}",
            *(f"{took:.3g} s" for took in times),
            f"{sum(times[1:]) / times[0]:.3g}",
        )


def ghosts(bench: Bench) -> Iterator[Row]:
    yield "Uniform forest on two ranks", "Cells", "Ghosts a rank", "Time", "A ghost", "Against hexahedra", "Growth"
    # Growth is from one level less. A --level below 8 gives a quick trial.
    finest, for_hexahedra = max(2, min(bench.level, 8)), 0.0
    for name, level in (
        ("cube", finest),
        ("tetrahedral_cube", finest - 1),
        ("prisms", finest),
        ("hybrid_cube", finest - 1),
    ):
        small, large = (job(2, "ghosts", name, level + more, script="hybrid_jobs.py") for more in (-1, 0))
        growth = ", ".join(f"{key} × {large[key] / small[key]:.3g}" for key in ("cells", "ghosts", "seconds"))
        rows = [(f"`{name}`, level {level}", large["seconds"], growth)]
        if name == "cube":
            peer = bench.p4est.build(Request(coarse.cube(), Cells.empty(), level, "none"), 2, face_ghosts=GHOST_REPEATS)
            if peer["ghosts"] != large["ghosts"]:
                raise click.ClickException("octmesh and p4est found different ghosts")
            rows.append(("p4est, the same", peer["seconds"]["ghost"], ""))
            for_hexahedra = large["seconds"] / large["ghosts"]
        for title, took, growth in rows:
            each, counts = took / large["ghosts"], (f"{large[key]:,}" for key in ("cells", "ghosts"))
            yield title, *counts, f"{1e3 * took:.3g} ms", f"{1e6 * each:.2f} µs", f"{each / for_hexahedra:.2f}", growth


def trees(bench: Bench) -> Iterator[Row]:
    yield "Ranks", "Trees a rank", "Held a rank", "Peak while built", "Moving 43 %", "Against a bare exchange"
    fewest = 10 if bench.level >= 8 else 1  # Layers of 10,000 trees.
    for ranks, layers in ((2, 4 * fewest), (2, fewest), (4, fewest)):
        report = job(ranks, "trees", layers, script="hybrid_jobs.py")
        moving = f"{report['seconds']:.3g} s, {report['moved'] / report['seconds']:,.0f} trees a second"
        moved, linked = (report[key] / report["bare_seconds"] for key in ("seconds", "linked_seconds"))
        ratio = f"{moved:.1f} times that of {size_text(report['bytes'])}; {linked:.1f} with new links"
        memory = (
            f"{size_text(report[key])}, {report[key] / report['trees']:.0f} bytes a tree" for key in ("held", "peak")
        )
        yield str(ranks), f"{report['trees']:,}", *memory, *((moving, ratio) if ranks == 2 else ("", ""))


GROUPS = {
    group.__name__: group
    for group in (
        tree,
        openfoam,
        fitted,
        growth,
        billion,
        start,
        viewing,
        containers,
        forest,
        adapting,
        moving,
        traffic,
        immersed,
        walls,
        cut_cells,
        features,
        skin,
        voxels,
        reading,
        scaling,
        curves,
        unstructured,
        ghosts,
        trees,
    )
}


@click.command(help=__doc__)
@click.argument("surface", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("groups", metavar="[GROUPS]...", nargs=-1, type=click.Choice(list(GROUPS)))
@click.option("--level", type=click.IntRange(1, DEEPEST_LEVEL[3]), default=16, show_default=True)
@click.option("--repeats", type=click.IntRange(1), default=5, show_default=True)
def main(surface: Path, groups: tuple[str, ...], level: int, repeats: int) -> None:
    # Beside the caller's files, because the system's temporary folder may be held in memory.
    with tempfile.TemporaryDirectory(prefix="benchmark-", dir=".") as name:
        try:
            bench = Bench(surface, level, repeats, Path(name))
            compileall.compile_dir(Path(octmesh.__file__).parent, quiet=2)  # As an installer does.
            bench.octmesh(level=2, repeats=1)  # Fills the kernel cache.
            for group in groups or GROUPS:
                for number, row in enumerate(GROUPS[group](bench)):
                    heading = f"\n## {group}\n\n" * (number == 0)
                    print(f"{heading}| {' | '.join(row)} |" + f"\n{'|---' * len(row)}|" * (number == 0), flush=True)
        except (MissingPeerError, OctmeshError, OSError, subprocess.CalledProcessError) as error:
            raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
