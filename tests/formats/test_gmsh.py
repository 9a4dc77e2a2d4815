"""Gmsh files, written here from the reference manual. They hold a 3 × 1 plate: a unit square, and the rest."""

import struct

import pytest
from helpers import measures, problem_of, refusal

POINTS = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0), 15: (3, 0, 0), 16: (3, 1, 0)}
# Each with its dimension, tag, physical groups, element type and elements.
ENTITIES = [
    (0, 1, [21], 15, [[1]]),
    (1, 1, [11, -12], 1, [[4, 1]]),
    (1, 2, [12], 1, [[1, 2], [2, 15]]),
    (2, 1, [1, 3], 2, [[1, 2, 3], [1, 3, 4]]),
    (2, 2, [3], 3, [[2, 15, 16, 3]]),
]
NAMES = ['1 11 "left"', '1 12 "wall"', '2 1 "hot part"', '2 3 "plate"']
REGIONS = {"domain": 3, "1": 1, "hot part": 1, "3": 3, "plate": 3}
BOUNDARIES = {"all": 8, "11": 1, "left": 1, "12": 4, "wall": 4}


class Writer:
    """`order` is that of the bytes, or empty for text. `size` is struct's code for a count."""

    def __init__(self, version, order="", size="Q"):
        self.version, self.order, self.size, self.old = version, order, size, version == "4"

    def row(self, layout, *numbers):
        if self.order:
            return struct.pack(self.order + layout.replace("N", self.size), *numbers)
        return " ".join(map(str, numbers)).encode() + b"\n"

    def counted(self, numbers, size="N"):
        return self.row(size + "i" * len(numbers), len(numbers), *numbers)

    def section(self, name, *rows):
        return b"$%s\n%s%s$End%s\n" % (name.encode(), b"".join(rows), b"\n" if self.order else b"", name.encode())

    def file(self, entities=ENTITIES, names=NAMES, parametric=False, owners=None):
        head = f"{self.version} {int(bool(self.order))} 8\n".encode() + (self.row("i", 1) if self.order else b"")
        named = "\n".join(["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames\n"]).encode()
        rest = self.rest_2 if self.version == "2.2" else self.rest_4
        return self.section("MeshFormat", head) + named + rest(entities, parametric, owners)

    def rest_2(self, entities, parametric, owners):
        layout, more = ("idddiidd", (2, 1, 0.5, 0.5)) if parametric else ("iddd", ())
        nodes = [self.row(layout, number, *x, *more) for number, x in POINTS.items()]
        rows = []
        for dimension, tag, groups, kind, elements in entities:
            for group, element in ((group, element) for group in groups or [0] for element in elements):
                tags = [group, tag, *([1, owners[dimension, tag]] if owners else [])]
                head = (kind, 1, len(tags), len(rows) + 1) if self.order else (len(rows) + 1, kind, len(tags))
                rows.append(self.row("i" * len(numbers := [*head, *tags, *element]), *numbers))
        name = "ParametricNodes" if parametric else "Nodes"
        return self.section(name, b"%d\n" % len(nodes), *nodes) + self.section("Elements", b"%d\n" % len(rows), *rows)

    def entities(self, entities, owners=None):
        rows = [self.row("NNNN", *(sum(each[0] == dimension for each in entities) for dimension in range(4)))]
        for dimension, tag, groups, _, _ in entities:
            rows.append(self.row("i", tag + (100 if owners else 0)))
            if owners:
                rows += [
                    self.row("ii", dimension, tag),
                    self.counted([owners[dimension, tag]], "i" if self.old else "N"),
                ]
            box = [0.0] * (6 if dimension or self.old else 3)
            rows += [self.row("d" * len(box), *box), self.counted(groups), self.counted([]) if dimension else b""]
        return rows

    def rest_4(self, entities, parametric, owners):
        def counts(blocks, members):
            return self.row("NN", blocks, members) if self.old else self.row("NNNN", blocks, members, 1, 99)

        def block(dimension, tag, kind, count):
            return self.row("iiiN", *((tag, dimension) if self.old else (dimension, tag)), kind, count)

        text = self.section("Entities", *self.entities(entities))
        if owners:
            head = self.row("ii" if self.old else "NN", 2, 1) + self.row("ii", 200, 1)
            text += self.section("PartitionedEntities", head, *self.entities(entities, owners))
            entities = [(dimension, tag + 100, *rest) for dimension, tag, *rest in entities]
            entities.append((2, 200, [], 3, [[2, 15, 16, 3]]))  # a ghost
        more, number = (0.5, 0.5) if parametric else (), "i" if self.old else "N"
        ids = [self.row(number, each) for each in POINTS]
        places = [self.row("d" * (3 + len(more)), *x, *more) for x in POINTS.values()]
        nodes = [a + b for a, b in zip(ids, places, strict=True)] if self.old else ids + places
        text += self.section("Nodes", counts(1, len(ids)), block(2, 1, int(parametric), len(ids)), *nodes)
        rows = [counts(len(entities), sum(len(each[4]) for each in entities))]
        for dimension, tag, _, kind, elements in entities:
            rows.append(block(dimension, tag, kind, len(elements)))
            rows += [self.row(number * (1 + len(each)), len(rows) * 10 + i, *each) for i, each in enumerate(elements)]
        return text + self.section("Elements", *rows)


VERSIONS = ["2.2", "4", "4.1"]
OWNERS = {(0, 1): 1, (1, 1): 1, (1, 2): 2, (2, 1): 1, (2, 2): 2}


@pytest.fixture
def read(tmp_path):
    def read(content, name="plate.msh", **mesh):
        (tmp_path / name).write_bytes(content)
        problem = problem_of(None, tmp_path / name, **mesh)
        return measures(problem), measures(problem, True)

    return read


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("order", ["", "<", ">"])
@pytest.mark.parametrize("options", [{}, {"parametric": True, "owners": OWNERS}])
def test_every_version_and_encoding(read, version, order, options):
    assert read(Writer(version, order).file(**options)) == (REGIONS, BOUNDARIES)


def test_format_4_0_as_windows_wrote_it(read):
    assert read(Writer("4", "<", "I").file()) == (REGIONS, BOUNDARIES)


@pytest.mark.parametrize("version", VERSIONS)
def test_one_part_of_a_partitioned_mesh(read, version):
    content = Writer(version).file([ENTITIES[1], ENTITIES[3]], owners=OWNERS)
    assert "one part" in refusal(read, content, "plate_1.msh")
    assert read(content, "plate_1.msh", ignore=["partition"])[0]["domain"] == 1


@pytest.mark.parametrize("version", VERSIONS)
def test_a_surface_that_was_left_out_of_the_groups_shows_by_its_curves(read, version):
    assert "lie on no plane cell" in refusal(read, Writer(version).file(ENTITIES[:4]))


@pytest.mark.parametrize("version", VERSIONS)
def test_a_construction_line_does_no_harm(read, version):
    assert read(Writer(version).file([*ENTITIES[:3], (1, 9, [], 1, [[1, 16]]), *ENTITIES[3:]])) == (REGIONS, BOUNDARIES)


def test_comments_and_data_are_no_part_of_the_mesh(read):
    comment, data = b"$Comments\n$Nodes\n1\n$EndNodes\n$EndComments\n", b"$NodeData\n0\n$EndNodeData\n"
    content = b"\xef\xbb\xbf" + comment + Writer("2.2").file() + data + b"$Mine\n$EndMine\n$Periodic\n0\n$EndPeriodic"
    assert read(content) == (REGIONS, BOUNDARIES)


def test_names_that_are_shared_or_several(read):
    regions, boundaries = read(Writer("4.1").file(names=['1 11 "wall"', '1 12 "wall"', '2 1 "a"', '2 1 "b"']))
    assert (boundaries["wall"], regions["a"], regions["b"]) == (4, 1, 1)


def test_names_of_format_2_0_have_no_dimension(read):
    regions, boundaries = read(Writer("2.2").file(names=['11 "left"', '3 "plate"']).replace(b"2.2", b"2"))
    assert (regions["plate"], boundaries["left"]) == (3, 1)


@pytest.mark.parametrize(
    ("version", "old", "new", "words"),
    [
        ("4.1", b"4.1 0", b"3 0", "format 3"),
        ("4.1", b"2 2 3 1\n", b"2 2 34 1\n", "type 34"),
        ("4.1", b"$Elements\n5", b"$Elements\n4", "longer than it announces"),
        ("4.1", b"$EndElements\n", b"$EndElements\n$Periodic\n1\n", "truncated in its $Periodic"),
        ("2.2", b"$Nodes\n6", b"$Nodes\n5", "longer than it announces"),
        ("2.2", b"2 15 16 3\n", b"2 15 16.5 3\n", "whole"),
        ("2.2", b"2 15 16 3\n", b"2 15 17 3\n", "node that the file does not have"),
        ("2.2", b"$PhysicalNames\n4", b"$PhysicalNames\n5", "$PhysicalNames"),
    ],
)
def test_what_cannot_be_read_is_named(read, version, old, new, words):
    assert words in refusal(read, Writer(version).file().replace(old, new))


def test_the_rest_of_a_mesh_is_region_0(read):
    entities = [ENTITIES[3], (2, 2, [], 3, [[2, 15, 16, 3]])]
    assert read(Writer("2.2").file(entities, []))[0] == {"domain": 3, "1": 1, "3": 1, "0": 2}
