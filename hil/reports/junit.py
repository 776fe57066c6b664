"""A run as JUnit XML: a suite for each scenario, a case for each check."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hil.record import RunRecord


def _text(text: str) -> str:
    """XML cannot carry control characters, even escaped."""
    return "".join(character if character.isprintable() else " " for character in text)


def junit_xml(run: RunRecord) -> bytes:
    root = Element("testsuites", name="plantwatch hil")
    for scenario in run.scenarios:
        name = _text(scenario.name) + (f" (seed {scenario.seed})" if run.sweeps else "")
        suite = SubElement(root, "testsuite", name=name, time=str(scenario.timing.wall_s))
        properties = SubElement(suite, "properties")
        for key in ("seed", "clock", "site_hash", "setup_hash"):
            SubElement(properties, "property", name=key, value=str(getattr(scenario, key)))
        if scenario.error:
            case = SubElement(suite, "testcase", classname=name, name="the rig")
            SubElement(case, "error", message=_text(scenario.error))
        for check in scenario.checks:
            case = SubElement(suite, "testcase", classname=name, name=_text(check.name))
            said = _text(f"{check.measured} (limit: {check.limit}). {check.note}".strip())
            if check.verdict == "FAIL":
                SubElement(case, "failure", message=said)
            SubElement(case, "system-out").text = f"{said} {_text(check.warning)}".strip()
    for name in map(_text, run.not_run):
        suite = SubElement(root, "testsuite", name=name)
        case = SubElement(suite, "testcase", classname=name, name="the rig")
        SubElement(case, "error", message="the run was interrupted before this scenario ended")
    for element in (root, *root):
        for key, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(key, str(len(element.findall(f".//{tag}"))))
    indent(root)
    xml: bytes = tostring(root, encoding="utf-8", xml_declaration=True)
    return xml
