"""Checkpoints, history and events."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _encoded() -> list[sa.Column[Any]]:
    kinds: dict[str, Any] = {
        "saved_at": sa.Double,
        "encoding": sa.Integer,
        "document": sa.Text,
        "arrays": sa.LargeBinary,
        "checksum": sa.BigInteger,
    }
    return [sa.Column(name, kind, nullable=False) for name, kind in kinds.items()]


def _numbers(names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, sa.Double) for name in names.split()]


def _create_log(name: str, *columns: sa.Column[Any]) -> None:
    pack = sa.Column("pack", sa.String(100), primary_key=True)
    seq = sa.Column("seq", sa.BigInteger, primary_key=True, autoincrement=False)
    op.create_table(name, pack, seq, sa.Column("time", sa.Double, nullable=False), *columns)
    op.create_index(f"{name}_time", name, ["pack", "time"])


def upgrade() -> None:
    op.create_table("checkpoints", sa.Column("pack", sa.String(100), primary_key=True), *_encoded())
    op.create_table(
        "archived_checkpoints",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("pack", sa.String(100), nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        *_encoded(),
    )
    _create_log(
        "pack_history",
        *_numbers("soc soc_bound soc_min soc_max voltage_v current_a temperature_min_c temperature_max_c"),
    )
    _create_log("cell_history", sa.Column("cells", sa.LargeBinary, nullable=False))
    _create_log(
        "health_history",
        *_numbers("capacity_ah resistance_ohm capacity_fade power_fade"),
        sa.Column("cells", sa.LargeBinary, nullable=False),
    )
    texts = [sa.Column(name, sa.Text, nullable=name != "event") for name in ("event", "code", "severity", "message")]
    _create_log("events", *texts, sa.Column("cell", sa.Integer))
