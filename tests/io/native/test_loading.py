import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support import ROOT
from support.saved_meshes import FOLDER, MAKERS

import octmesh
from octmesh import OctmeshError
from octmesh.io.native.mesh_file import FORMAT_VERSION


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.h5")), ids=lambda path: path.stem)
def test_a_mesh_of_any_format_version_opens_whole(path):
    old, new = octmesh.load(path), MAKERS[path.stem.rpartition("-")[0]]()
    assert (old.forest.leaves, old.forest.holes) == (new.forest.leaves, new.forest.holes)
    assert (old.checksum, old.block, old.balance, old.periodic) == (new.checksum, new.block, new.balance, new.periodic)
    assert old.coarse.boundary_names == new.coarse.boundary_names
    np.testing.assert_equal((old.tree_data, old.coarse.boundaries), (new.tree_data, new.coarse.boundaries))
    assert old.options.items() <= new.options.items()
    assert (old.surface and old.surface.patches) == (new.surface and new.surface.patches)
    np.testing.assert_allclose(old.vertices(), new.vertices(), atol=1e-12)
    np.testing.assert_equal(old.tables, new.tables)
    assert list(old.fields) == list(new.fields)
    assert list(old.stored_fields) == list(new.stored_fields)
    assert old.built == new.built
    assert all(np.allclose(old.fields[name], values) for name, values in new.fields.items())
    assert not octmesh.check(path)


def test_every_format_version_has_a_saved_mesh():
    assert {int(path.stem.rpartition("-")[2]) for path in FOLDER.glob("*.h5")} == set(range(1, FORMAT_VERSION + 1))


@pytest.mark.parametrize(
    ("options", "built"),
    [
        ({}, ""),
        ({"fields": ["faces"], "keep": "all", "fluid": "outside", "seed": [], "weights": None}, ""),
        ({"fields": ["patch", "volume_fraction"]}, "kind patch volume_fraction"),
        ({"fields": ["nearest"]}, "kind distance nearest_point normal"),
        ({"fields": ["links_d3q19", "nodes"]}, "kind nodes hanging"),
        ({"seed": [[0, 0, 0]]}, "kind"),
        ({"weights": {"cut": 2}}, "kind"),
        ({"keep": "fluid"}, "kind"),
        ({"fluid": "inside"}, "kind"),
    ],
)
def test_the_options_in_a_version_1_file_say_which_fields_are_built(tmp_path, options, built):
    names = ["kind", "patch", "distance", "nearest_point", "normal", "volume_fraction", "nodes", "hanging", "part"]
    with h5py.File(shutil.copy(FOLDER / "hilbert-1.h5", tmp_path / "a.h5"), "r+") as file:
        file.attrs["options"] = json.dumps(options)
        for name in names:
            file["fields"][name] = np.ones(len(file["forest/levels"]))
    assert set(octmesh.load(tmp_path / "a.h5").refined(True).fields) == set(names) - set(built.split())


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_folder_of_version_1_parts_merges_whole(version, tmp_path):
    merged = octmesh.merge(FOLDER / f"parts-{version}", tmp_path / "a.h5")
    mesh, whole = octmesh.load(tmp_path / "a.h5"), octmesh.load(FOLDER / f"fields-{version}.h5")
    for saved in (mesh, octmesh.load(FOLDER / f"parts-{version}" / "part-1.h5")):
        np.testing.assert_array_equal(saved.surface.triangles, whole.surface.triangles)
    assert merged.restored and mesh.checksum == whole.checksum
    np.testing.assert_equal(mesh.fields, whole.fields)
    assert mesh.built == {"kind": "cell", "distance": "cell", "nodes": "mesh", "hanging": "mesh", "part": "mesh"}


@pytest.fixture
def path(tmp_path):
    return octmesh.load(FOLDER / "immersed-1.h5").save(tmp_path / "a.h5")[0]


@pytest.mark.parametrize("name", ["fields/volume_fraction", "surface/triangles", "surface/patch_names"])
def test_one_changed_bit_in_any_data_is_found(path, name):
    with h5py.File(path) as file:
        place = file[name].id.get_offset()
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)
    with pytest.raises(OctmeshError, match=f"/{name} has changed"):
        octmesh.load(path)
    with h5py.File(path, "r+") as file:
        del file[name].attrs["bit_sum"]
    assert len(octmesh.load(path))


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, True, False])
def test_a_mesh_that_the_caller_has_open_in_h5py_loads(path, mode, locking):
    with h5py.File(path, mode, locking=locking) as file:
        assert not octmesh.check(path)
        assert octmesh.partition(path.with_suffix(".xmf"), 2).mesh.checksum == octmesh.load(path).checksum
        assert np.array_equal(file["forest/levels"], octmesh.load(path).levels)


def test_a_field_that_the_caller_has_added_and_flushed_loads(path):
    with h5py.File(path, "r+") as file:
        file["fields/heat"] = heat = np.arange(len(file["forest/levels"]))
        file.flush()
        assert np.array_equal(octmesh.load(path).fields["heat"], heat)


def test_check_covers_the_explicit_cells(path):
    with h5py.File(path, "r+") as file:
        file["explicit/cells"][5:] = 0
    assert "/explicit/cells has changed" in octmesh.check(path)["data"]


def link(group, values, other):
    group["kind"] = h5py.ExternalLink(other, "/values")


def stored_outside(group, values, other):
    group.create_dataset("kind", values.shape, values.dtype, external=[(str(other), 0, values.nbytes)])


def virtual(group, values, other):
    layout = h5py.VirtualLayout(values.shape, values.dtype)
    layout[:] = h5py.VirtualSource(other, "values", values.shape)
    group.create_virtual_dataset("kind", layout)


def plug_in(group, values, _):
    group.create_dataset("kind", data=values, compression="lzf")


def never_written(group, values, _):
    group.create_dataset("kind", (len(values), 10**9), "f8", chunks=(1, 10**5))


@pytest.mark.parametrize("replace", [link, stored_outside, virtual, plug_in, never_written])
def test_data_comes_from_the_file_itself_or_not_at_all(path, replace):
    with h5py.File(path, "r+") as file, h5py.File(path.with_name("other.h5"), "w") as other:
        other["values"] = values = file["fields"].pop("kind")[()]
        replace(file["fields"], values, path.with_name("other.h5"))
    with pytest.raises(OctmeshError, match="is damaged: /fields/kind"):
        octmesh.load(path)


def test_a_file_that_was_packed_with_gzip_loads(path):
    with h5py.File(path, "r+") as file:
        values = file["fields"].pop("kind")[()]
        file["fields"].create_dataset("kind", data=values, compression="gzip", shuffle=True)
    assert np.array_equal(octmesh.load(path).fields["kind"], values)


def test_fuzzing_brings_out_only_our_own_errors(tmp_path):
    command = [sys.executable, ROOT / "scripts" / "fuzz.py", "--cases", "100"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout, done.stderr, [path.read_text() for path in tmp_path.glob("*.txt")])
    lines = done.stdout.splitlines()
    assert all(" refused" in line for line in lines)
    # Damage to a mesh file's bytes passes only where it hits padding, which so few cases may never do.
    assert all(" read" in line for line in lines if not line.startswith("mesh-bytes"))
