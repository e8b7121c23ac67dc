"""Write reference.md from the tasks' XML: python docs/make_reference.py"""

from __future__ import annotations

from pathlib import Path

from casa_lensmodel.command.main import TASKS
from casa_lensmodel.tasks.framework.description import Description, Parameter


def _row(parameter: Parameter) -> str:
    """Return a parameter's row of a Markdown table."""
    text = parameter.help.replace("|", "\\|").replace("*", "\\*").replace("~", "\\~")
    return f"| `{parameter.name}` | `{parameter.default!r}` | {text} |"


def reference() -> str:
    """Return the text of the page. A row that an earlier task has is replaced by a link to it."""
    lines = [
        "# Task reference",
        "",
        "Made from `xml/` by `docs/make_reference.py`; `help(task)` says the same.",
    ]
    first_task_of_row: dict[str, str] = {}
    for task in map(Description.read, TASKS):
        lines += ["", f"## {task.name}", "", f"{task.summary}.", "", task.details, ""]
        lines += ["| parameter | default | meaning |", "| --- | --- | --- |"]
        shared_with: dict[str, list[str]] = {}
        for parameter in task.parameters.values():
            row = _row(parameter)
            first_task = first_task_of_row.setdefault(row, task.name)
            if first_task == task.name:
                lines.append(row)
            else:
                shared_with.setdefault(first_task, []).append(f"`{parameter.name}`")
        for first_task, names in shared_with.items():
            lines += ["", f"As in [{first_task}](#{first_task}): {', '.join(names)}."]
        lines += ["", "```python", task.example, "```"]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference())
