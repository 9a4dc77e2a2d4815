"""The XML of an XDMF file, whose parts point to each other by XPath. Not collective.

Inclusions are followed, and not copied as by lxml's `xinclude`: two grids are on one mesh if they share an element.
"""

import re
from pathlib import Path

from lxml import etree
from lxml.etree import _Element as Element

from hpcocp.errors import InputError

MOST_REFERENCES = 20  # in a chain
_XINCLUDE = b"http://www.w3.org/2001/XInclude"


def parse(path: Path) -> Element:
    """Return the root of a file that is whole in itself. No DTD, external entity or address is ever opened."""
    parser = etree.XMLParser(resolve_entities="internal", huge_tree=True, remove_comments=True, remove_pis=True)
    # Some files have brackets round the namespace, which libxml2 rejects.
    root = etree.fromstring(path.read_bytes().replace(b"[%s]" % _XINCLUDE, _XINCLUDE), parser)
    for include in (each for each in root.iter() if each.tag.endswith("include")):
        if include.get("href"):
            raise InputError(f"it includes {include.get('href')}, which is not supported; name that file itself")
        if any(each.tag == "Grid" for each in _included(include)):
            raise InputError("it includes one grid in another, which is not supported")
    return root


def children(parent: Element, tag: str) -> list[Element]:
    """Return the children with the tag, with those that are included or referred to in their place."""
    found = (each for child in parent for each in (_included(child) if child.tag.endswith("include") else [child]))
    return [_dereferenced(each) for each in found if each.tag == tag]


def _included(include: Element) -> list[Element]:
    pointer = include.get("xpointer", "").strip()
    if by_place := re.fullmatch(r"element\(([/\d]+)\)", pointer):
        return include.xpath(re.sub(r"\d+", r"*[\g<0>]", by_place[1]))
    by_path = re.fullmatch(r"xpointer\((.*)\)", pointer, re.DOTALL)
    return include.xpath(by_path[1]) if by_path else []


def _dereferenced(element: Element) -> Element:
    for _ in range(MOST_REFERENCES):
        if (reference := element.get("Reference")) is None:
            return element
        path = (element.text or "").strip() if reference == "XML" else reference
        if not (targets := element.xpath(path)):
            raise InputError(f"it refers to {path[:80]}, which it does not hold")
        element = targets[0]
    raise InputError("its references go round in a circle")
