"""`bmsd cells`: list the bundled cell models."""


def command() -> None:
    """List the bundled cells."""
    from bmsd.cell import bundled_cells, load_cell

    for name in bundled_cells():
        model = load_cell(name)
        file, ratings = model.file, model.ratings
        low_c, high_c = file.temperature_c[0], file.temperature_c[-1]
        print(
            f"{name}\n"
            f"  {file.description}\n"
            f"  {model.chemistry}, {model.capacity_ah:g} Ah measured, {ratings.voltage_min_v:g} to"
            f" {ratings.voltage_max_v:g} V, {ratings.discharge_current_a:g} A out, {ratings.charge_current_a:g} A in,"
            f" fitted {f'from {low_c:g} to' if low_c < high_c else 'at'} {high_c:g} C\n"
            f"  {file.credit}"
        )
