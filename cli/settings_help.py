"""Flags and help that take their text from the docstrings of the settings.

The text is looked up only when help or completion is asked for, so that it does not slow the start
of a command.
"""

import sys
from typing import TYPE_CHECKING, Any

import click
from click.shell_completion import CompletionItem

if TYPE_CHECKING:
    from trackreco.pipeline.declarations import DeclaredSetting


class SettingFlag(click.Option):
    """A flag that gives one setting of a stage, and has that setting's name."""

    def __init__(self, *names: Any, stage: str, **attributes: Any) -> None:
        super().__init__(*names, **attributes)
        self.stage = stage

    @property
    def setting(self) -> "DeclaredSetting":
        """Returns what the source says about the flag's setting."""
        from trackreco.pipeline.declarations import declared_settings

        return next(each for each in declared_settings(self.stage) if each.name == self.name)

    @property
    def help(self) -> str | None:
        """Returns the first sentence of the setting's text, and its choices."""
        from trackreco.pipeline.reference import flag_help

        return flag_help(self.setting)

    @help.setter
    def help(self, text: str | None) -> None:
        """Ignores the empty help that click's constructor assigns."""

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        """Completes the setting's choices. click does not check them, as the settings say more."""
        if choices := self.setting.choices:
            return [CompletionItem(word) for word in choices if word.startswith(incomplete)]
        return super().shell_complete(ctx, incomplete)


class StageCommand(click.Command):
    """The command of a stage, whose help ends with all the settings of that stage."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Writes the settings after the options."""
        from trackreco.pipeline.reference import settings_as_text

        formatter.write_paragraph()
        formatter.write_text(
            "Any setting can be given as --set KEY=VALUE, or in the file of --config. "
            "A bare number is in the unit that is listed."
        )
        formatter.write_paragraph()
        formatter.write(settings_as_text(str(self.name), formatter.width))

    def get_help(self, ctx: click.Context) -> str:
        """Returns the help, with "?" for each symbol that the terminal's encoding lacks."""
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return super().get_help(ctx).encode(encoding, "replace").decode(encoding)
