"""`bms-daemon list`."""

import textwrap


def catalogue() -> None:
    """List the cell presets, device profiles and procedures."""
    from bms_daemon.cell import load_cell, preset_names
    from bms_daemon.rig.procedures.outline import shipped_procedures
    from bms_drivers.registry import list_profiles

    cells = {name: load_cell(name) for name in preset_names()}
    sections = {
        "Cells": {name: f"{cell.capacity_ah:.4g} Ah. {cell.description}" for name, cell in cells.items()},
        "Device profiles": list_profiles(),
        "Procedures": {name: outline.description for name, outline in shipped_procedures().items()},
    }
    for title, descriptions in sections.items():
        print(title)
        for name, description in descriptions.items():
            print(
                textwrap.fill(description, 110, initial_indent=f"  {name:18} ", subsequent_indent=" " * 21)
                or f"  {name}"
            )
