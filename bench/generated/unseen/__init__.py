"""Families for one final measurement. Do not read them, or run them, while developing."""

from ..case import Family
from .first import unseen_1, unseen_2, unseen_3
from .second import unseen_4, unseen_5, unseen_6

FAMILIES: list[Family] = [unseen_1, unseen_2, unseen_3, unseen_4, unseen_5, unseen_6]
