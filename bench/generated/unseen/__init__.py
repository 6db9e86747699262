"""Families for one final measurement. Do not read them, or run them, while developing."""

from ..case import Family

FAMILIES: list[Family] = []
