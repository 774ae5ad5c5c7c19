"""How `--help` shows a flag that takes no value."""

from typing import Any

from typer.core import TyperGroup


class BareFlags(TyperGroup):
    """The group of all commands, whose flags show no type.

    Typer writes `<bool>` beside them, which reads as if they wanted a value.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        pending: list[Any] = [self]
        for command in pending:  # The list grows meanwhile, by each group's commands.
            pending += getattr(command, "commands", {}).values()
            for parameter in command.get_params(
                command.context_class(command, **self.context_settings)
            ):
                if getattr(parameter, "is_flag", False):
                    parameter.metavar = ""
