"""The releases whose promises are kept. To add one, write its books and questions, and run `record.py`."""

from types import ModuleType
from typing import NamedTuple

from tests.promises import books, books_2, questions, questions_2


class Release(NamedTuple):
    """`books` has its portfolios and the training options of its cases; `questions`, what it was asked."""

    books: ModuleType
    questions: ModuleType


RELEASES = {1: Release(books, questions), 2: Release(books_2, questions_2)}
