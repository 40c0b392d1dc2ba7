"""The protocol's [monte_carlo] table."""

from dataclasses import fields

from dicom_bridge.plan.protocol import MAX_SEED, NOISE_PERCENT, MonteCarlo
from importers.protocol.table import Table, given
from importers.protocol.text import ProtocolText


def read_monte_carlo(top: Table, text: ProtocolText) -> MonteCarlo | None:
    """A beam model is looked for beside the protocol."""
    if "monte_carlo" not in top:
        return None
    table = top.table("monte_carlo", [field.name for field in fields(MonteCarlo)])
    name = table.text("beam_model")
    return MonteCarlo(
        **given(
            noise_percent=table.number("noise_percent", *NOISE_PERCENT, open_below=False),
            passes=table.count("passes", 0, 10),
            seed=table.count("seed", 0, MAX_SEED),
            beam_model=name and str((text.folder / text.readings(name)[0]).absolute()),
        )
    )
