"""Write reference.md from the tasks' XML: python docs/make_reference.py"""

from __future__ import annotations

from pathlib import Path

from casa_lensmodel.command.main import TASKS
from casa_lensmodel.tasks.framework.description import Description, Parameter


def _row(parameter: Parameter) -> str:
    choices = f"One of {', '.join(map(repr, parameter.choices))}." if parameter.choices else ""
    text = " ".join(f"{parameter.summary}. {parameter.details} {choices}".split())
    text = text.replace("|", "\\|").replace("*", "\\*").replace("~", "\\~")
    return f"| `{parameter.name}` | `{parameter.default!r}` | {text} |"


def reference() -> str:
    lines = [
        "# Task reference",
        "",
        "Made from `xml/` by `docs/make_reference.py`; `help(task)` says the same.",
    ]
    earlier: dict[tuple[str, str], str] = {}
    for task in map(Description.read, TASKS):
        lines += ["", f"## {task.name}", "", f"{task.summary}.", "", task.details, ""]
        rows, shared = [], dict[str, list[str]]()
        for parameter in task.parameters.values():
            if (
                first := earlier.setdefault((parameter.name, _row(parameter)), task.name)
            ) == task.name:
                rows.append(_row(parameter))
            else:
                shared.setdefault(first, []).append(f"`{parameter.name}`")
        lines += ["| parameter | default | meaning |", "| --- | --- | --- |", *rows]
        for first, names in shared.items():
            lines += ["", f"As in [{first}](#{first}): {', '.join(names)}."]
        lines += ["", "```python", task.example, "```"]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference())
