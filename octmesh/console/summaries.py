"""The report on one mesh or surface as a few titled lines for people. Numbers are rounded; the JSON has all digits."""

import math
import os
from collections.abc import Iterator, Sequence

from octmesh.base.reporting import FluidReport, MeshReport, PatchReport, Report
from octmesh.base.wording import count_text, place_text, product_text, quoted, size_text
from octmesh.console.terminal import aligned

_LEVELS_A_LINE = 5
_WALLS_SHOWN = 12
_PATCHES_SHOWN = 6
_REGIONS_SHOWN = 3
_MANY_CELLS = 5_000_000
_BOX_DIGITS = 6
_CHECK_TITLES = {
    "keys": "well-formed keys",
    "sorted": "sorted",
    "no_overlap": "no overlap",
    "no_gap": "no gap",
    "balanced": "balanced",
    "checksum": "checksum",
    "data": "other data",
    "quality": "cell quality",
}


def mesh_summary(report: Report) -> list[str]:
    """For `build`, its dry run, and `info`."""
    rows = list(_mesh_rows(report))
    if series := report.get("series"):
        steps = len(series["times"]) - 1
        rows.append(("series", f"{steps:,} step{'s' * (steps > 1)}, up to {series['files'][-1]}"))
    if export := report.get("export"):
        if "fitted" not in report:  # Its own rows have the areas.
            rows += _wall_rows(export.get("wall_areas", {}))
        rows.append(("exported", _files_text(_exported_paths(export))))
    return aligned(rows)


def partition_summary(report: Report) -> list[str]:
    files = _file_rows(report) if "checksum" in report and _is_one_mesh(report) else _plain_file_rows(report)
    return aligned([_count_row(report), *_part_rows(report["parts"]), *_effort_rows(report), *files])


def merge_summary(report: Report) -> list[str]:
    numbers = (
        "unchanged, so all has its old numbers"
        if report["restored"]
        else "some changed or without our ids, so all has new numbers"
    )
    parts = ("parts", f"{report['part_count']:,}, {numbers}")
    return aligned([parts, _count_row(report), *_effort_rows(report), *_plain_file_rows(report)])


def renumber_summary(report: Report) -> list[str]:
    titles = {
        "mean_span": ("mean span", "{:,.1f}", "of a cell's point numbers"),
        "bandwidth": ("bandwidth", "{:,}", "the greatest span"),
        "mean_jump": ("mean jump", "{:,.1f}", "from one cell's points to the next one's"),
        "mean_touched": ("touched", "{:.2%}", "of the points, by one of 128 blocks of cells"),
    }
    rows = [
        (title, f"{form.format(report['before'][key])} -> {form.format(report['after'][key])}: {meaning}")
        for key, (title, form, meaning) in titles.items()
    ]
    return aligned([_count_row(report), *rows, *_effort_rows(report), *_plain_file_rows(report)])


def transfer_summary(report: Report) -> list[str]:
    return aligned([("fields", ", ".join(report["fields"])), *_effort_rows(report), *_plain_file_rows(report)])


def _count_row(report: Report) -> tuple[str, str]:
    points = f", on {report['points']:,} points" if "points" in report else ""
    return "cells", f"{report['cells']:,}{points}" + (
        f", checksum {report['checksum']}" if "checksum" in report else ""
    )


def _is_one_mesh(report: Report) -> bool:
    return len(report["files"]) < 2 or report["files"][1].endswith(".xmf")


def inspect_summary(report: Report) -> list[str]:
    counted = ("holes", "seams", "open_edges", "non_manifold_edges", "flipped_triangles", "collapsed_triangles")
    rows = [
        _surface_row(report),
        ("bounds", " to ".join(map(" ".join, _rounded_corners(*report["bounds"])))),
        ("area", f"{report['area']:.6g}"),
        ("volume", f"{report['volume']:.6g}" + ", with the holes capped" * bool(report["holes"])),
        ("components", f"{report['bodies']:,}"),
        *((key.replace("n_m", "n-m").replace("_", " "), f"{report[key]:,}") for key in counted),
        _skin_row(report["skin"]),
        ("triangle sizes", "{:.3g} to {:.3g}, median {:.3g}".format(*(report["triangle_sizes"][n] for n in (0, 2, 1)))),
        ("float32 steps", f"{report['float32_resolution']:.3g}"),
        *(("" if number else "advice", advice) for number, advice in enumerate(report["advice"])),
    ]
    for path in report["files"]:
        if path.lower().endswith(".vtk"):
            rows.append(("bad edges", f"{path}: open in ParaView; kind 0 is open, 1 non-manifold"))
        else:
            rows.append(("skin file", path))
    return aligned(rows)


def _skin_row(skin: Report) -> tuple[str, str]:
    said = [f"{skin['wall_area']:.6g} of wall"]
    if skin["united_components"]:
        said.append(f"united {_counted(skin['united_components'], 'part', 'parts')}")
    if skin["buried_area"]:
        said.append(f"{skin['buried_area']:.6g} is buried")
    if skin["repeated_triangles"]:
        said.append(f"{_counted(skin['repeated_triangles'], 'triangle repeats', 'triangles repeat')} another")
    if skin["two_sided_triangles"]:
        said.append(f"{skin['two_sided_triangles']:,} two-sided triangles bound a solid")
    if skin["sewn_triangles"]:
        said.append(f"sewed seams up to {skin['widest_seam']:.2g} wide")
    if skin["capped_holes"]:
        said.append(f"capped {_counted(skin['capped_holes'], 'hole', 'holes')}")
    if skin["sheets"]:
        said.append(f"found {_counted(skin['sheets'], 'sheet', 'sheets')} without thickness")
    return "skin", "; ".join(said)


def check_summary(report: Report) -> list[str]:
    verdicts = {True: "ok", None: "not checked, because of a fault above"}
    rows = [
        (_CHECK_TITLES[name], verdicts.get(passed) or f"FAILED: {report['faults'][name]}")
        for name, passed in report["checks"].items()
    ]
    return aligned(rows)


def export_summary(report: Report) -> list[str]:
    rows = [_count_row(report), ("fields", ", ".join(report["fields"]) or "none")]
    if faces := report.get("patch_faces"):
        counts = [f"{name} {count:,}" for name, count in faces.items()]
        rows.append(("patch faces", ", ".join(counts[:_WALLS_SHOWN]) + (", ..." if counts[_WALLS_SHOWN:] else "")))
    if areas := report.get("wall_areas"):
        rows += _wall_rows(areas)
    if layout := report.get("data_layout"):
        members = (
            f"{member['type']} {name}[{member['count']}] at {member['offset']}" for name, member in layout.items()
        )
        rows.append(("quadrant data", f"{report['data_size']} bytes: {', '.join(members)}"))
    return aligned([*rows, *_effort_rows(report), *_plain_file_rows(report | {"files": _exported_paths(report)})])


def _exported_paths(export: Report) -> list[str]:
    """The many files of an OpenFOAM case are shown as its folder."""
    if export.get("patch_faces"):
        return [os.path.commonpath(export["files"]) or "."]
    return export["files"]


def _wall_rows(areas: dict[str, dict[str, float]]) -> Iterator[tuple[str, str]]:
    """The patches that have the least of their area come first."""
    names = [name for name in areas if areas[name]["true_area"] or areas[name]["area"]]
    names.sort(
        key=lambda name: areas[name]["area"] / areas[name]["true_area"] if areas[name]["true_area"] else math.inf
    )
    for number, name in enumerate(names[:_WALLS_SHOWN]):
        yield (
            "" if number else "wall areas",
            f"{name}: {areas[name]['area']:.4g} meshed, {areas[name]['true_area']:.4g} wetted",
        )
    if names[_WALLS_SHOWN:]:
        yield "", f"and {len(names) - _WALLS_SHOWN:,} more, which --json lists"


def plot_summary(report: Report) -> list[str]:
    box = _box_text(report["box"])
    position = box.split()["xyz".index(report["axis"])]
    rows = [
        ("slice", f"{report['axis']} = {position}, coloured by {report['field']}"),
        ("box", box),
        ("cells", f"{report['cells_shown']:,} shown, of {report['cells']:,}"),
    ]
    return aligned([*rows, *_effort_rows(report), *_plain_file_rows(report)])


def _surface_row(report: Report) -> tuple[str, str]:
    names = list(report["patches"])
    shown = ", ".join(names[:_PATCHES_SHOWN]) + (", ..." if len(names) > _PATCHES_SHOWN else "")
    return "surface", f"{report['triangles']:,} triangles in {_counted(len(names), 'patch', 'patches')}: {shown}"


def _mesh_rows(report: Report) -> Iterator[tuple[str, str]]:
    if "triangles" in report:
        yield _surface_row(report)
    periodic = f", periodic in {report['periodic']}" if report["periodic"] else ""
    if plane := report.get("plane"):
        yield "plane", f"{plane['axis']} = {plane['position']:.15g}"
    yield "domain", _box_text(report["domain"])
    yield (
        "trees",
        product_text(report["trees"]) + periodic
        if report["trees"]
        else f"{report['tree_count']:,} in {report['dimension']}D: {', '.join(report['shapes'])}",
    )
    if report["boundary_names"] and not report["trees"]:
        yield "boundaries", ", ".join(report["boundary_names"])
    balance = "not balanced" if report["balance"] == "none" else f"2:1 {report['balance']} balance"
    checksum = f", checksum {report['checksum']}" if "checksum" in report else ""
    yield (
        "cells",
        f"{count_text(report['cells'])}, {balance}{checksum}" + ", in Hilbert order" * (report["curve"] == "hilbert"),
    )
    yield from _level_rows(report["cells_per_level"])
    finest = report["finest_cell"]
    sizes = [f"{edge:.6g}" for edge in finest]
    yield "finest cell", sizes[0] if len(set(sizes)) == 1 else (" x " if report["trees"] else " to ").join(sizes)
    if max(report["block"]) > 1:
        yield "block", f"{product_text(report['block'])} grid cells in each"
    if "cells_by_kind" in report:
        volume = f"; solid volume {report['solid_volume']:.6g}" if "solid_volume" in report else ""
        if volume and not report["cells_by_kind"]["solid"]:  # Under --keep, it is not the body's.
            volume += " in the cut cells"
        yield "kinds", ", ".join(f"{count:,} {kind}" for kind, count in report["cells_by_kind"].items()) + volume
    if "estimated_fitted_cells" in report:
        yield "fitted cells", f"about {count_text(report['estimated_fitted_cells'])}"
    if "fitted" in report:
        yield from _fitted_rows(report["fitted"], sum(report["cells_per_level"]))
    if "fluid" in report:
        yield from _fluid_rows(report["fluid"])
    if "skin" in report:
        yield _skin_row(report["skin"])
    if (zones := report.get("zones")) and "fitted" not in report:
        yield "zones", ", ".join(f"{name} {count:,}" for name, count in zones.items())
    for key in ("fields", "tables"):
        if report.get(key):
            yield key, ", ".join(report[key])
    if "independent_nodes" in report:
        yield "nodes", f"{report['independent_nodes']:,} independent"
    if "parts" in report:
        yield from _part_rows(report["parts"])
    if "backend" in report:  # A build, not `info`.
        yield from _effort_rows(report)
    yield from _file_rows(report)


def _fitted_rows(fitted: MeshReport, core_cells: int) -> Iterator[tuple[str, str]]:
    pockets = f"; dropped {_counted(fitted['pockets'], 'pocket', 'pockets')}" if fitted["pockets"] else ""
    cells = f"{fitted['cells'] - core_cells:,} cells round a core of {core_cells:,}"
    yield "fitted wall", f"{cells}; {_share_text(fitted['on_surface'])} on the surface{pockets}"
    if fitted["unreached_area"]:
        yield "", f"it does not reach an area of about {fitted['unreached_area']:.3g} of the surface"
    patches = sorted(fitted["patches"].items(), key=lambda entry: -entry[1]["true_area"])
    for name, patch in patches[:_PATCHES_SHOWN]:
        said = [f"area {patch['area']:.4g} of {patch['true_area']:.4g}"]
        if patch["faces"]:
            said.append(f"{_share_text(patch['on_surface'])} on the surface")
        if patch["layers"]:
            heights = "{:.3g} to {:.3g}, mean {:.3g}".format(*(patch["first_layer"][n] for n in (0, 2, 1)))
            said.append(f"{_counted(patch['layers'], 'layer', 'layers')}, the first {heights}")
        yield "", f"{name}: {'; '.join(said)}"
        if "stack" in patch:
            yield "", f"  {_stack_text(patch)}"
    if len(patches) > _PATCHES_SHOWN:
        yield "", f"and {len(patches) - _PATCHES_SHOWN:,} smaller, which --json lists"
    yield from _member_rows(fitted)
    worst = "non-orthogonality {non_orthogonality:.1f}, skewness {skewness:.2f}, aspect ratio {aspect_ratio:.3g}"
    yield "worst cells", worst.format(**fitted)
    if fitted["aspect_ratio"] >= 1000:
        yield "", "checkMesh objects to aspect ratios over 1,000, but the first layer has the height that you asked for"
    if "histograms" in fitted:
        edges, counts = (fitted["histograms"]["non_orthogonality"][key] for key in ("edges", "counts"))
        over = (f"{sum(counts[edges.index(angle) :]):,} over {angle}" for angle in (40, 55, 65))
        yield "", f"of {sum(counts):,} internal faces, {', '.join(over)} degrees"


def _member_rows(fitted: MeshReport) -> Iterator[tuple[str, str]]:
    volumes = [
        f"{name}: {row['kind']}, {row['cells']:,} cells; volume {row['volume']:.5g} of {row['true_volume']:.5g}"
        for name, row in fitted.get("volumes", {}).items()
    ]
    areas = [
        f"{name}: {row['faces']:,} faces; area {row['area']:.5g} of {row['true_area']:.5g}"
        for name, row in fitted.get("interfaces", {}).items()
    ]
    for title, lines in (("volumes", volumes), ("interfaces", areas)):
        for number, line in enumerate(lines[:_WALLS_SHOWN]):
            yield "" if number else title, line
        if lines[_WALLS_SHOWN:]:
            yield "", f"and {len(lines) - _WALLS_SHOWN:,} more, which --json lists"


def _stack_text(patch: PatchReport) -> str:
    least, mean, most = patch["stack"]
    said = [f"layers on {_share_text(patch['layered'])}"]
    if "at_first_layer" in patch:
        said.append(f"the first as asked on {_share_text(patch['at_first_layer'])}")
    said.append(f"stacks {least:.3g} to {most:.3g} high, mean {mean:.3g}")
    return "; ".join([*said, f"the next cell is {patch['step']:.2g} times the last layer"])


def _fluid_rows(fluid: FluidReport) -> Iterator[tuple[str, str]]:
    regions = [f"{100 * one['share']:.3g}% round {place_text(one['point'])}" for one in fluid["regions"]]
    count = fluid["region_count"]
    shown = ", ".join(regions[:_REGIONS_SHOWN]) + ", ..." * (count > _REGIONS_SHOWN)
    if count:
        yield "fluid", "1 region" if count == 1 else f"{count:,} separate regions: {shown}"
    openings = list(fluid["openings"].items())
    for number, (name, opening) in enumerate(openings[:_WALLS_SHOWN]):
        yield "" if number else "openings", f"{name} at {place_text(opening['centre'])}, area {opening['area']:.4g}"
    if openings[_WALLS_SHOWN:]:
        yield "", f"and {len(openings) - _WALLS_SHOWN:,} more, which --json lists"
    if "wall_distance" in fluid:
        yield "wall", f"at most {fluid['wall_distance']:.3g} from the surface"


def _part_rows(parts: Report) -> Iterator[tuple[str, str]]:
    def spread(values: list[int]) -> str:
        return f"{sum(values) / len(values):,.1f} a part on average, {max(values):,} at most"

    cells = parts["cells"]
    imbalance = f", imbalance {parts['imbalance']:.4f}" if "imbalance" in parts else ""
    yield "parts", f"{len(cells):,}, of {min(cells):,} to {max(cells):,} cells{imbalance}"
    if "cut_faces" in parts:
        yield "cut faces", f"{parts['cut_faces']:,} in all; {spread(parts['cut_faces_per_part'])}"
        for title, key in (("ghosts", "ghosts"), ("neighbours", "neighbours"), ("pieces", "components")):
            yield title, spread(parts[key])


def _effort_rows(report: Report) -> Iterator[tuple[str, str]]:
    stages = ", ".join(f"{name} {time:.2f}" for name, time in report["seconds"].items() if name != "total")
    yield "time", f"{report['seconds']['total']:.2f} s: {stages}"
    if "estimated_memory" in report:
        memory, file = size_text(report["estimated_memory"]), size_text(report["estimated_file_size"])
        yield "estimate", f"about {memory} of memory{' a rank' * (report['ranks'] > 1)} and {file} on disk"
    else:
        ranks = f" on the largest of {report['ranks']:,} ranks" if report["ranks"] > 1 else ""
        yield "peak memory", size_text(report["peak_memory"]) + ranks


def _plain_file_rows(report: Report) -> Iterator[tuple[str, str]]:
    files = report["files"]
    yield "files", f"{_files_text(files)} ({size_text(report['file_size'])})" if files else "this dry run wrote none"


def _files_text(files: list[str]) -> str:
    return f"{files[0]} to {files[-1]}" if len(files) > 3 else ", ".join(files)


def _file_rows(report: Report) -> Iterator[tuple[str, str]]:
    files = report["files"]
    if files or "export" not in report:
        yield from _plain_file_rows(report)
    if files:
        name = quoted(("./" if files[0][0] == "-" else "") + files[0])
        yield "look inside", f"octmesh plot {name}" + " --field part" * ("parts" in report)
        if "fitted" in report:
            yield "", f"or, close to the wall: octmesh plot {name} --zoom wall"
        if report["cells"] > _MANY_CELLS and report.get("trees") and "fitted" not in report:
            yield "", f"or, for ParaView at about a byte a cell: octmesh export {name} --format vtkhdf"
        elif len(files) > 1 and not files[1].endswith(".vtk"):
            yield "", f"or open {files[1]} in ParaView and slice it: from outside, only its boundary shows"


def _level_rows(cells_per_level: list[int]) -> Iterator[tuple[str, str]]:
    counts = [(str(level), count_text(count)) for level, count in enumerate(cells_per_level) if count]
    widths = [max(map(len, column)) for column in zip(*counts, strict=True)]
    entries = [f"{level:>{widths[0]}}: {count:<{widths[1]}}" for level, count in counts]
    for first in range(0, len(entries), _LEVELS_A_LINE):
        yield "" if first else "by level", "  ".join(entries[first : first + _LEVELS_A_LINE])


def _share_text(share: float) -> str:
    """Rounded down, so that 100 % means all."""
    return f"{math.floor(round(1000 * share, 6)) / 10:g}%"


def _box_text(box: Sequence[float]) -> str:
    low, high = _rounded_corners(box[: len(box) // 2], box[len(box) // 2 :])
    return " ".join([*low, *high])


def _rounded_corners(low: Sequence[float], high: Sequence[float]) -> list[list[str]]:
    """Digits count from the box's size, so that a small box in map coordinates keeps those that matter."""
    size = max(top - bottom for bottom, top in zip(low, high, strict=True)) or 1.0
    decimals = _BOX_DIGITS - 1 - math.floor(math.log10(size))
    return [[f"{round(value, decimals) + 0.0:.15g}" for value in corner] for corner in (low, high)]


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
