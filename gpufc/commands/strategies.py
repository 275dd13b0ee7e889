"""`gpufc strategies`: the presets, or one strategy in full."""

from typing import Annotated

from gpufc.commands.common.declaration import command
from gpufc.commands.common.parameters import Option
from gpufc.io.strategy_files import describe_presets, load_strategies, to_toml


@command()
def strategies(
    name: Annotated[str | None, Option("A strategy, or a TOML file to check.", "[NAME]")] = None,
) -> str | list[tuple[str, str, str]]:
    """Return a strategy as TOML; or, without a name, a row for each preset."""
    return describe_presets() if name is None else "\n".join(map(to_toml, load_strategies(name)))
