"""Patterns, new names, types and groups, as OpenFOAM's file `boundary` has them."""

import functools
import warnings

import numpy as np
import pytest
from support import bodies
from support.exports import channel, foam_patches_in

import octmesh
from octmesh import coarse
from octmesh.surface.surface import Surface


@functools.cache
def car():
    body, wheel = bodies.box((0.2, 0.2, 0.2), (0.55, 0.8, 0.8)), bodies.box((0.7, 0.2, 0.2), (0.9, 0.45, 0.45))
    files = [
        Surface.from_solids(body, [("roof[1]", 2), ("roof1", 2), ("door", 8)], "car.v2.stl"),
        Surface.from_solids(wheel, [("tyre", 12)], "wheel.stl"),
    ]
    return octmesh.build(Surface.join(files), level=3, tag="surface", domain=(0, 0, 0, 1, 1, 1), keep="centres")


def patches(case, mesh=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*plain and different names")
        octmesh.export(mesh or car(), case, format="openfoam", **options)
    return foam_patches_in(case)


def test_patches_that_get_one_name_become_one(foam, tmp_path):
    before = {name: int(patch["nFaces"]) for name, patch in patches(tmp_path).items()}
    after = patches(tmp_path, patch_names="x_min=inlet,y_m*=sides,car=body,roof[1]=lid,z_min=tyre")
    assert {name: (patch["type"], int(patch["nFaces"])) for name, patch in after.items()} == {
        "inlet": ("patch", before["x_min"]),
        "x_max": ("patch", before["x_max"]),
        "sides": ("patch", before["y_min"] + before["y_max"]),
        "tyre": ("wall", before["z_min"] + before["tyre"]),
        "z_max": ("patch", before["z_max"]),
        "body": ("wall", before["roof1"] + before["door"]),
        "lid": ("wall", before["roof_1_"]),
    }
    assert "Mesh OK." in foam("checkMesh", tmp_path, "-allTopology")


def test_a_name_goes_before_a_pattern_and_new_names_count(tmp_path):
    listed = patches(tmp_path, patch_names={"x_min": "inlet"}, patch_types="inlet=patch,*=wall,z_m??=symmetry")
    assert [patch["type"] for patch in listed.values()][:7] == ["patch", *["wall"] * 3, *["symmetry"] * 2, "wall"]


@pytest.mark.parametrize("groups", ["car.v2=all,wheel=all,wheel=turning", {"car": "all", "tyre": ["all", "turning"]}])
def test_a_patch_may_be_in_several_groups(groups, tmp_path):
    listed = patches(tmp_path, patch_groups=groups)
    assert [listed[name].get("inGroups") for name in ("x_min", "door", "tyre")] == [None, "1(all)", "2(all turning)"]


def test_periodic_patches_keep_their_partners_and_their_type(tmp_path):
    listed = patches(tmp_path, channel("y"), patch_names="x_m*=ends,y_max=back", patch_types="*=wall")
    assert [(patch["type"], patch.get("neighbourPatch")) for patch in listed.values()][:3] == [
        ("wall", None),
        ("cyclic", "back"),
        ("cyclic", "y_min"),
    ]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"patch_names": "v*=a"}, "unknown patch 'v"),
        ({"patch_names": "x_min"}, "takes pairs such as"),
        ({"patch_names": {"x_min": 3}}, "takes pairs such as"),
        ({"patch_names": "*_min=low"}, "y_min is periodic, so it cannot share the name low"),
        ({"patch_names": "x_m*=a", "patch_types": "x_min=wall,x_max=patch"}, "named a have the types patch and wall"),
        ({"patch_types": "z_m*=empty"}, "one cell thick, and z_min, z_max are not such sides"),
    ],
)
def test_slips_are_refused(options, reason, tmp_path):
    with pytest.raises(octmesh.UsageError, match=reason):
        patches(tmp_path, channel("y"), **options)
    assert not list(tmp_path.iterdir())


def test_empty_is_for_opposite_sides_of_one_layer(foam, tmp_path):
    layer = octmesh.new(coarse.Brick((2, 2, 1)))
    with pytest.raises(octmesh.UsageError, match="one cell thick"):
        patches(tmp_path, layer, patch_types="[xy]_m*=empty")
    patches(tmp_path, layer, patch_types="z_m*=empty")
    assert "Mesh has 2 solution (non-empty) directions" in foam("checkMesh", tmp_path)


def test_a_warning_lists_a_few_names_and_a_count(tmp_path):
    box = bodies.box((0.27, 0.27, 0.27), (0.73, 0.73, 0.73))
    surface = bodies.surface(**{f"side {number}": side for number, side in enumerate(np.split(box, 6))})
    mesh = octmesh.build(surface, level=3, tag="surface", domain=(0, 0, 0, 1, 1, 1), keep="centres")
    with pytest.warns(octmesh.OctmeshWarning, match="'side 3' is side_3 and 2 more$"):
        octmesh.export(mesh, tmp_path, format="openfoam")


def test_a_name_of_both_a_file_and_one_of_its_solids(tmp_path):
    body = Surface.from_solids(bodies.box((0.2,) * 3, (0.8,) * 3), [("car", 4), ("door", 4), ("roof", 4)], "car.stl")
    mesh = octmesh.build(body, level=3, tag="surface", domain=(0, 0, 0, 1, 1, 1), keep="centres")
    assert list(patches(tmp_path, mesh, patch_names="roof=lid,car=body"))[6:] == ["body", "lid"]
    listed = patches(tmp_path, mesh, patch_groups="car=all")
    assert [listed[name]["inGroups"] for name in ("car", "door", "roof")] == ["1(all)"] * 3
    with pytest.warns(octmesh.OctmeshWarning, match=r"only the patch gets the type patch; .* write ca\[r\]$"):
        listed = patches(tmp_path, mesh, patch_types="car=patch")
    assert [listed[name]["type"] for name in ("car", "door")] == ["patch", "wall"]
    assert patches(tmp_path, mesh, patch_types="ca[r]=patch")["door"]["type"] == "patch"


@pytest.mark.parametrize("bent", ["sides", "tyre"])
def test_a_symmetry_plane_that_is_none_is_refused(bent, tmp_path):
    with pytest.raises(octmesh.UsageError, match=f"in one plane, unlike {bent}; use the type symmetry$"):
        patches(tmp_path, patch_names="y_m*=sides", patch_types=f"x_min=symmetryPlane,{bent}=symmetryPlane")
    assert not any(tmp_path.iterdir())
