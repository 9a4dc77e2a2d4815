"""The references and inclusions by which the parts of an XDMF file point to each other. Not collective."""

import re
from xml.etree.ElementTree import Element

from hpcocp.errors import InputError

MOST_REFERENCES = 20  # in a chain


def children(root: Element, parent: Element, tag: str) -> list[Element]:
    """Those with the tag, including the ones that are included or referred to."""
    found = []
    for child in parent:
        for each in pointed_at(root, child.get("xpointer", "")) if child.tag.endswith("include") else [child]:
            if each.tag == tag:
                found.append(_dereferenced(root, each))
    return found


def _dereferenced(root: Element, element: Element) -> Element:
    for _ in range(MOST_REFERENCES):
        if (reference := element.get("Reference")) is None:
            return element
        path = (element.text or "").strip() if reference == "XML" else reference
        if not (targets := _select(root, path)):
            raise InputError(f"it refers to {path[:80]}, which it does not hold")
        element = targets[0]
    raise InputError("its references go round in a circle")


def pointed_at(root: Element, pointer: str) -> list[Element]:
    if by_place := re.fullmatch(r"\s*element\(/1((?:/\d+)*)\)\s*", pointer):
        return _select(root, "/Xdmf" + re.sub(r"\d+", r"*[\g<0>]", by_place[1]))
    by_path = re.fullmatch(r"\s*xpointer\((.*)\)\s*", pointer, re.DOTALL)
    return _select(root, by_path[1]) if by_path else []


def _select(root: Element, path: str) -> list[Element]:
    """The part of XPath that writers of XDMF use. ElementTree's own has no `self::`, and counts places otherwise."""
    document = Element("document")
    document.append(root)
    found = [document]
    for slashes, tag, predicates in re.findall(r"(//?)([\w*]+)((?:\[[^\]]*\])*)", path):
        parents, found = [each for top in found for each in top.iter()] if slashes == "//" else found, []
        for parent in parents:
            matches = [child for child in parent if tag in ("*", child.tag)]
            for predicate in re.findall(r"\[\s*([^\]]*?)\s*\]", predicates):
                if predicate.isdigit():
                    matches = matches[int(predicate) - 1 : int(predicate)]
                elif stated := re.fullmatch(r"""@(\w+)\s*=\s*["'](.*)["']""", predicate):
                    matches = [each for each in matches if each.get(stated[1]) == stated[2]]
                else:
                    matches = [each for each in matches if each.tag in re.findall(r"self::(\w+)", predicate)]
            found += matches
    return found
