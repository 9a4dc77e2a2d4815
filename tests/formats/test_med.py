"""MED files, laid out as Salome's library does. They hold two bricks along x, of lengths 1 and 2."""

import h5py
import numpy as np
import pytest
from helpers import measures, problem_of, refusal

POINTS = [(x, y, z) for x in (0.0, 1, 3) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
ELEMENTS = {
    "HE8": ([[1, 2, 6, 5, 4, 3, 7, 8], [5, 6, 10, 9, 8, 7, 11, 12]], [-1, -2]),
    "QU4": ([[1, 2, 3, 4], [5, 6, 10, 9]], [-3, -4]),
    "SE2": ([[1, 2]], None),
    "PO1": ([[1]], [-3]),
}
FAMILIES = {"ELEME": {-1: ["cœur chaud", "bar"], -2: ["bar"], -3: ["left"], -4: []}, "NOEUD": {1: ["right"]}}
STEP = "ENS_MAA/part/-0000000000000000001-0000000000000000001"


def write(path, version=4):
    def put(name, rows):
        file[name] = np.array(rows).ravel("F")
        file[name].attrs["NBR"] = len(rows)

    with h5py.File(path, "w") as file:
        step, families = (STEP, "FAS/part") if version > 2 else ("ENS_MAA/part", "ENS_MAA/part/FAS")
        put(f"{step}/NOE/COO", POINTS)
        put(f"{step}/NOE/FAM", [int(x == 3) for x, _, _ in POINTS])
        file["ENS_MAA/part"].attrs.update(DIM=3, ESP=3, REP=0, TYP=0, UNI=np.bytes_("mm".ljust(16) * 3))
        for kind, (nodes, ids) in ELEMENTS.items():
            put(f"{step}/MAI/{kind}/NOD", nodes)
            if ids:
                put(f"{step}/MAI/{kind}/FAM", ids)
        for entity, listed in FAMILIES.items():
            for number, groups in listed.items():
                family = file.create_group(f"{families}/{entity}/Family_{number}")
                family.attrs["NUM"] = number
                names = np.frombuffer(b"".join(name.encode().ljust(80) for name in groups), np.int8)
                if groups and version > 2:
                    family.create_dataset("GRO/NOM", (len(groups),), np.dtype(("i1", 80)))[:] = names.reshape(-1, 80)
                elif groups:
                    family["GRO/NOM"] = names
    return path


@pytest.mark.parametrize("version", [2, 4])
def test_groups_of_cells_faces_and_nodes(tmp_path, version):
    with h5py.File(path := write(tmp_path / "bar.med", version), "r+"):  # a handle of this process does no harm
        problem = problem_of(None, path)
    assert measures(problem) == {"domain": 3, "-1": 1, "-2": 2, "cœur chaud": 1, "bar": 3}
    assert measures(problem, True) == {"all": 14, "-3": 1, "-4": 2, "left": 1, "right": 1}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda file: file.copy("ENS_MAA/part", "ENS_MAA/other"), "2 MED meshes (other, part)"),
        (lambda file: file.copy(STEP, "ENS_MAA/part/1"), "2 steps"),
        (lambda file: file["ENS_MAA/part"].attrs.update(REP=1), "cylindrical"),
        (lambda file: file["ENS_MAA/part"].attrs.update(TYP=1), "structured"),
        (lambda file: file.create_group(f"{STEP}/MAI/POE"), "polyhedra"),
        (lambda file: file.move(f"{STEP}/MAI/HE8/NOD", f"{STEP}/MAI/HE8/DES"), "nodal connectivity"),
        (lambda file: file[f"{STEP}/NOE"].attrs.update(PFL=np.bytes_("some")), "profile"),
        (lambda file: file.create_group("EQS/part/sides"), '["equivalences"]'),
        (lambda file: file.create_group("JNT/part/joint"), '["partition"]'),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, change, words):
    with h5py.File(path := write(tmp_path / "bar.med"), "r+") as file:
        change(file)
    assert words in refusal(problem_of, None, path)


def test_a_group_of_one_node_is_a_point(tmp_path):
    path = write(tmp_path / "bar.med")
    assert "4 points" in refusal(problem_of(None, path).mesh.named_point, "right")
    with h5py.File(path, "r+") as file:
        file[f"{STEP}/NOE/FAM"][:-1] = 0
    assert problem_of(None, path).mesh.named_point("right").tolist() == list(POINTS[-1])
